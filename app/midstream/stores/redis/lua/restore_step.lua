#!lua
-- Adds a step to a staged sketch. Gives 'done'; or, having added nothing, 'late' if the upload is not where the step
-- starts, and 'repeated' if the step has labels that the sketch has already.
-- ARGV[5]: a `_Step`, as in staging.py, in JSON. ARGV[6], ARGV[7]: the reader's state and the store's
-- Then for each page its ledger and its series' sketches, and for each idempotency key its digest and fingerprint.
--include sketch
--include page
--include making
--include receipts
--include staging
local step = cjson.decode(ARGV[5])
local offset, staged, present = standing()
if (present and not staged) or (offset or 0) ~= step.start then return 'late' end
if not offset then
  make_sketch()
  state.now, state.horizon, state.lead = step.now, step.horizon, step.lead
  save_state('upload', ARGV[4], 'offset', 0, 'staged', 0)
end
open()

local seen = {}
for _, own in ipairs(step.pages) do
  for _, part in ipairs(own.parts) do
    if part.is_first and (seen[part.labels] or redis.call('HEXISTS', SERIES, part.labels) == 1) then return 'repeated' end
    seen[part.labels] = true
  end
end

local at = 8
for _, own in ipairs(step.pages) do
  local page = own.number < state.pages and load_page(own.number) or empty_page(own.number, 0)
  local lines, fields = {load_roster(page)}, {field('ledger', page), ARGV[at]}
  at = at + 1
  for _, part in ipairs(own.parts) do
    local ticket = make_ticket(page.number, part.serial, part.labels)
    if part.is_first then
      redis.call('HSET', SERIES, part.labels, ticket)
      redis.call('ZADD', WRITTEN, whole(part.written), ticket)
      lines[#lines + 1], page.members, state.numbered = ticket .. part.labels .. '\n', page.members + 1, part.serial
    end
    for _, slot in ipairs(part.slots) do
      fields[#fields + 1] = cell_field(ticket, slot)
      fields[#fields + 1], state.bytes, at = ARGV[at], state.bytes + #ARGV[at], at + 1
    end
  end
  call_on_all('HSET', DATA, fields)
  page.ledger, page.oldest_slot, page.open_slot = own.ledger, own.oldest_slot, math.max(page.open_slot, own.open_slot)
  state.pages, state.filling = page.number + 1, page.number
  save_roster(page, table.concat(lines))
  save_page(page)
end

for n, key in ipairs(step.keys) do remember_key(ARGV[at + n - 1], key.expiry, key.rejected, key.late) end
save_state('offset', whole(step.offset), 'staged', whole(clock), 'reader_state', ARGV[6], 'store_state', ARGV[7])
return 'done'
