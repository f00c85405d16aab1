#!lua flags=allow-oom
-- One short step of upkeep, which writes only if there is something to do.
-- ARGV[4]: how long a lane is remembered. ARGV[5]: the page to start at
-- ARGV[6], ARGV[7]: FAR_BEHIND and PATIENCE of `stores.clock`
-- Gives the page for the next step or -1, the number of series, the pages that the caller is to fold, and how far back
-- it has followed the clock.
--include sketch
--include page
--include removal
if open() ~= ARGV[1] then return false end
local number, due = tonumber(ARGV[5]), {}

local behind, step = state.now - state.lead - clock, math.max(slot_length, 1)
if behind <= math.max(tonumber(ARGV[6]), step) then
  if state.behind_since > 0 then
    state.behind_since = 0
    save_state()
  end
elseif state.behind_since == 0 or clock < state.behind_since then
  state.behind_since = clock
  save_state()
elseif clock - state.behind_since >= tonumber(ARGV[7]) then
  local fresh = math.floor(state.now / step) + 1
  state.lead, state.behind_since = (fresh - math.floor(clock / step)) * step, 0
  state.now, state.horizon = clock + state.lead, slot_length > 0 and fresh or 0
  save_state()
  return {0, redis.call('HLEN', SERIES) - 1, due, behind}
end

if drop_expired_keys(1000) or drop_expired_series() then return {number, redis.call('HLEN', SERIES) - 1, due, 0} end

local function is_before(slot, later)
  return slot ~= NONE and slot < later
end

local last = slot_length > 0 and math.min(state.pages, number + 256) or 0
local horizon = slot_length > 0 and math.max(state.horizon, math.floor((state.now - keep) / slot_length))
while number < last and #due < 8 do
  local page = load_page(number)
  local ended = is_before(page.log_slot, state.slot) or is_before(page.open_slot, state.slot)
  local ages = is_before(page.oldest_slot, horizon) or is_before(page.log_slot, horizon)
  if (ended or ages) and claim(page) then
    due[#due + 1] = number
    if ages then state.horizon = horizon end
    save_page(page)
    save_state()
  end
  number = number + 1
end

if slot_length == 0 or number >= state.pages then
  number = -1
  for _, name in ipairs(redis.call('HKEYS', META)) do
    if name:sub(1, 5) == 'lane:' then
      local _, used = cmsgpack.unpack(unsealed(redis.call('HGET', META, name), 'the record of a call'))
      if used < state.now - tonumber(ARGV[4]) then redis.call('HDEL', META, name) end
    end
  end
end
return {number, redis.call('HLEN', SERIES) - 1, due, 0}
