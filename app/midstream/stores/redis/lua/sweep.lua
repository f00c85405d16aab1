#!lua flags=allow-oom
-- One short step of upkeep. Gives whether there is more, the number of series, and the folds that are due.
-- The walk over the series keeps its place in Redis, so replicas share it and one that dies holds nothing up.
-- ARGV[4]: how long a lane is remembered
--include sketch
--include series
--include removal
--include claims
local config, cursor = open('cursor')
if config ~= ARGV[1] then return false end

local more = drop_expired_keys(1000)
more = drop_expired_series(20) or more
local jobs = {}
if slot_length > 0 then
  state.horizon = math.max(state.horizon, math.floor((state.now - keep) / slot_length))
  -- Both only rise, so their sum changes whenever either does.
  if cursor or state.walked ~= state.slot + state.horizon then
    if not cursor then state.walked = state.slot + state.horizon end
    save_state()
    local next_cursor, found = unpack(redis.call('HSCAN', SERIES, cursor or '0', 'COUNT', 20))
    if next_cursor == '0' then redis.call('HDEL', META, 'cursor') else redis.call('HSET', META, 'cursor', next_cursor) end
    for n = 1, #found, 2 do
      local series = found[n] ~= '' and unpack_series(found[n], found[n + 1])
      local due = series and not is_claimed(series) and finished_cells(series) or {}
      if #due > 0 then jobs[#jobs + 1] = claim(series, due, state.horizon) end
    end
    more = more or next_cursor ~= '0'
  end
end
save_state()
if not more then
  for _, field in ipairs(redis.call('HKEYS', META)) do
    if field:sub(1, 5) == 'lane:' then
      local _, used = cmsgpack.unpack(unsealed(redis.call('HGET', META, field), 'the record of a call'))
      if used < state.now - tonumber(ARGV[4]) then redis.call('HDEL', META, field) end
    end
  end
end
return {more and 1 or 0, redis.call('HLEN', SERIES) - 1, jobs}
