#!lua flags=no-writes
-- A page of the live series that may match. Gives the time, the horizon, the next cursor, and labels and views.
-- ARGV[5]: the cursor
-- From ARGV[6]: JSON arrays of text. A series' labels must contain one text of each.
--include sketch
--include series
--include view
if open() ~= ARGV[1] then return false end

local wanted = {}
for n = 6, #ARGV do wanted[#wanted + 1] = cjson.decode(ARGV[n]) end

local function may_match(labels)
  for _, choices in ipairs(wanted) do
    local found = false
    for _, text in ipairs(choices) do found = found or labels:find(text, 1, true) end
    if not found then return false end
  end
  return labels ~= ''
end

local cursor, found = unpack(redis.call('HSCAN', SERIES, ARGV[5], 'COUNT', 250))
local reply = {state.now, state.horizon, cursor}
for n = 1, #found, 2 do
  local series = may_match(found[n]) and unpack_series(found[n], found[n + 1])
  if series and series.written > state.expired then
    reply[#reply + 1] = series.labels
    reply[#reply + 1] = view(series)
  end
end
return reply
