#!lua flags=allow-oom
-- Locks the release of version 1 out of the sketch, and gives a page's worth of the series that are still in that
-- version: the configuration, how many such series there are, the number of pages, the next cursor, and the series.
-- If the caller has another configuration, it gives that alone and changes nothing.
-- ARGV[4]: the cursor
--include sketch
--include page
--include version_1
local config, old_header = open_any_version('state')
if not config then return false end
if config ~= ARGV[1] then return {config} end

if not state.now then
  if old_header and old_header:byte(1) ~= 1 then damaged('it has a format version that this release does not read') end
  if #unsealed(old_header, 'its header') == 1 then damaged('its header is missing') end
  local _
  _, state.now, state.horizon, state.bytes, state.numbered = struct.unpack('<Bdddd', old_header)
  state.pages, state.filling, state.unconverted = 0, 0, redis.call('HLEN', SERIES) - 1
  save_state()
  lock_out_version_1()
  redis.call('HDEL', META, 'cursor')
end

local cursor, taken, seen, size = ARGV[4], {}, {}, 0
for _ = 1, state.unconverted > 0 and 100 or 0 do
  local next_cursor, found = unpack(redis.call('HSCAN', SERIES, cursor, 'COUNT', 8))
  for n = 1, #found, 2 do
    local labels = found[n]
    if is_version_1(labels, found[n + 1]) and not seen[labels] then
      if #taken == page_size or size > 1048576 then return {config, state.unconverted, state.pages, cursor, taken} end
      local series, contents = load_version_1(found[n + 1]), {}
      for at, cell in ipairs(series.with_tails) do
        contents[at] = {redis.call('HGET', DATA, cell.name), call_on_all('HMGET', DATA, cell.tail)}
        size = size + cell.bytes + 200 * #cell.tail
      end
      local totals = struct.pack('<dddd', series.serial, series.written, series.count, series.sum)
      taken[#taken + 1], seen[labels], size = {labels, totals, series.packed, contents}, true, size + 4 * #series.packed
    end
  end
  cursor = next_cursor
  if cursor == '0' then break end
end
return {config, state.unconverted, state.pages, cursor, taken}
