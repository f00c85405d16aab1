#!lua flags=allow-oom
-- Makes a page of series that `upgrade_take.lua` gave, unless another replica has converted any since.
-- Their sketches stay where they are, except that those with a tail are replaced.
-- ARGV[4]: a `_Conversion`, as in upgrade.py, in JSON. ARGV[5]: the page's ledger
-- From ARGV[6]: the new sketch of each cell that had a tail, in the order in which they were given.
--include sketch
--include page
--include version_1
local put = cjson.decode(ARGV[4])
local config = open_any_version()
if config ~= ARGV[1] or state.pages ~= put.page then return 0 end

local members = {}
for n, labels in ipairs(put.labels) do
  local head = redis.call('HGET', SERIES, labels)
  if not is_version_1(labels, head) then return 0 end
  members[n] = load_version_1(head)
  -- The cells' stamps tell it from a series of the same labels in a sketch that was deleted and made again.
  if redis.sha1hex(members[n].packed) ~= put.digests[n] then return 0 end
end

local page, lines, at = empty_page(state.pages, 0), {}, 6
for n, series in ipairs(members) do
  local labels = put.labels[n]
  local ticket = make_ticket(page.number, series.serial, labels)
  for _, cell in ipairs(series.with_tails) do
    call_on_all('HDEL', DATA, cell.tail)
    redis.call('HSET', DATA, cell.name, ARGV[at])
    state.bytes, at = state.bytes + #ARGV[at] - cell.bytes, at + 1
  end
  redis.call('HDEL', DATA, whole(series.serial))
  redis.call('HSET', SERIES, labels, ticket)
  redis.call('ZREM', WRITTEN, labels)
  redis.call('ZADD', WRITTEN, whole(series.written), ticket)
  lines[n] = ticket .. labels .. '\n'
end
redis.call('HSET', DATA, field('ledger', page), ARGV[5])
page.members, page.ledger, page.oldest_slot = #members, put.ledger, put.oldest_slot
state.pages, state.unconverted = state.pages + 1, state.unconverted - #members
save_roster(page, table.concat(lines))
save_page(page)
save_state()
return 1
