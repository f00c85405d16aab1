-- The start of every script on one sketch. `cells.py` reads the same records.
-- KEYS: the sketch's five keys. Each holds an entry named '' so that all exist while the sketch does.
-- ARGV[1]: the configuration that the caller checked against
-- ARGV[2]: its numbers, as unpacked below
-- ARGV[3]: random bytes, new for each call
local META, SERIES, DATA, WRITTEN, EXPIRIES = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local slot_length, keep, expire_after, writes_lifetime, clock = struct.unpack('<dddBd', ARGV[2])
writes_lifetime = writes_lifetime == 1

local VERSION = 1
local STATE = '<Bddddd' -- version, latest time, horizon, bytes, last series number, last walk
local state = {}

local function damaged(what)
  error(redis.error_reply('DAMAGED ' .. what))
end

-- Every record that a script writes ends in a checksum.
local function sealed(text)
  return text .. redis.sha1hex(text):sub(1, 8)
end

local function unsealed(record, what)
  local text = record and record:sub(1, -9)
  if not text or redis.sha1hex(text):sub(1, 8) ~= record:sub(-8) then damaged(what .. ' fails its checksum') end
  return text
end

-- Fills `state`. Gives the configuration, or nil if there is no such sketch; and one more field of META.
local function open(field)
  local present = redis.call('EXISTS', META, SERIES, DATA, WRITTEN, EXPIRIES)
  if present == 0 then return nil end
  if present < 5 then damaged('some of its keys are missing, as after an eviction') end
  local config, packed, more = unpack(redis.call('HMGET', META, 'config', 'state', field or ''))
  if packed and packed:byte(1) ~= VERSION then damaged('it has a format version that this release does not read') end
  if not config then damaged('its configuration is missing') end
  packed = unsealed(packed, 'its header')
  local _
  _, state.now, state.horizon, state.bytes, state.numbered, state.walked = struct.unpack(STATE, packed)
  if clock < 0 then
    local time = redis.call('TIME')
    clock = time[1] * 1000 + math.floor(time[2] / 1000)
  end
  state.now = math.max(state.now, clock)
  state.slot = slot_length > 0 and math.floor(state.now / slot_length) or 0
  -- A series last written at or before this time has expired.
  state.expired = expire_after > 0 and state.now - expire_after or -1
  return config, more
end

local function save_state(...)
  local packed = struct.pack(STATE, VERSION, state.now, state.horizon, state.bytes, state.numbered, state.walked)
  redis.call('HSET', META, 'state', sealed(packed), ...)
end

-- Lua would write a large number with an exponent, and lose digits.
local function whole(number)
  return string.format('%d', number)
end
