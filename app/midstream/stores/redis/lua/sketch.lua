-- The start of every script on one sketch. docs/redis.md defines the words, and has the layout.
-- KEYS: the sketch's five keys. Each holds an entry named '' so that all exist while the sketch does.
-- ARGV[1]: the configuration that the caller checked against
-- ARGV[2]: its numbers, as unpacked below
-- ARGV[3]: random bytes, new for each call
local META, SERIES, DATA, WRITTEN, EXPIRIES = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local slot_length, keep, expire_after, writes_lifetime, page_size, clock = struct.unpack('<dddBBd', ARGV[2])
writes_lifetime = writes_lifetime == 1

local VERSION = 2
-- version, latest time, horizon, bytes, last serial number, pages, first page that may have room,
-- series that are still in version 1, the lead on the clock, and what the clock read when it was seen far behind, or 0
local HEADER = '<Bddddddddd'
local state = {}
-- A sketch that is being restored does not exist yet, except for the scripts that restore it.
local sees_staged = false

local function damaged(what)
  error(redis.error_reply('DAMAGED ' .. what))
end

-- Every record that a script reads ends in a checksum.
local function sealed(text)
  return text .. redis.sha1hex(text):sub(1, 8)
end

local function unsealed(record, what)
  local text = record and record:sub(1, -9)
  if not text or redis.sha1hex(text):sub(1, 8) ~= record:sub(-8) then damaged(what .. ' fails its checksum') end
  return text
end

-- Version 1 kept its header in the field `state`. This in its place makes that release's scripts fail before they
-- write, and with an error that its replicas pass on as a 503, which senders retry.
local function lock_out_version_1()
  redis.call('HSET', META, 'state', sealed('\1'))
end

-- Fills `state` unless the sketch is in version 1. Gives the configuration, or nil if there is no such sketch; and
-- one more field of META.
local function open_any_version(field)
  local present = redis.call('EXISTS', META, SERIES, DATA, WRITTEN, EXPIRIES)
  if present == 0 then return nil end
  local config, header, more, staged = unpack(redis.call('HMGET', META, 'config', 'header', field or '', 'staged'))
  if staged and not sees_staged then return nil end
  if present < 5 then damaged('some of its keys are missing, as after an eviction') end
  if not config then damaged('its configuration is missing') end
  if not header then return config, more end
  if header:byte(1) ~= VERSION then damaged('it has a format version that this release does not read') end
  local _
  _, state.now, state.horizon, state.bytes, state.numbered, state.pages, state.filling, state.unconverted,
    state.lead, state.behind_since = struct.unpack(HEADER, unsealed(header, 'its header'))
  return config, more
end

local function open(field)
  local config, more = open_any_version(field)
  if not config then return nil end
  if state.unconverted ~= 0 then error(redis.error_reply('OLD it must be upgraded first')) end
  if clock < 0 then
    local time = redis.call('TIME')
    clock = time[1] * 1000 + math.floor(time[2] / 1000)
  end
  state.now = math.max(state.now, clock + state.lead)
  state.slot = slot_length > 0 and math.floor(state.now / slot_length) or 0
  -- A series last written at or before this time has expired.
  state.expired = expire_after > 0 and math.max(-1, state.now - expire_after) or -1
  return config, more
end

local function save_state(...)
  local header = struct.pack(
    HEADER, VERSION, state.now, state.horizon, state.bytes, state.numbered, state.pages, state.filling,
    state.unconverted, state.lead or 0, state.behind_since or 0
  )
  redis.call('HSET', META, 'header', sealed(header), ...)
end

-- Lua would write a large number with an exponent, and lose digits.
local function whole(number)
  return string.format('%d', number)
end

-- Runs a command on a long list of arguments, a part at a time, since `unpack` has room for a few thousand.
-- Gives the parts' replies as one list, if they are lists.
local function call_on_all(command, key, arguments)
  local replies = {}
  for start = 1, #arguments, 2000 do
    local reply = redis.call(command, key, unpack(arguments, start, math.min(start + 1999, #arguments)))
    if #arguments <= 2000 then return reply end
    for n = 1, type(reply) == 'table' and #reply or 0 do replies[#replies + 1] = reply[n] end
  end
  return replies
end
