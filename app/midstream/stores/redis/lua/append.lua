#!lua
-- Stores several requests, each whole or not at all. Gives their outcomes, and the folds that are due.
-- ARGV[4]: the sender's lane, which has one call under way at a time
-- ARGV[5]: the call's number in that lane, and the limits
-- Then for each request: its key and fingerprint or '', and its flag and number of writes;
-- and for each write: its labels, its count and sum, and its tail entry or ''.
--include sketch
--include series
--include removal
--include claims
local call, max_series, max_keys, key_lifetime, fold_at, entry_cost, refuse_at = struct.unpack('<ddddddd', ARGV[5])
local RECEIPT = '<c16d' -- fingerprint, expiry; then the rejected positions

local config, last_call = open(ARGV[4])
if last_call then
  local number, _, id, outcomes = cmsgpack.unpack(unsealed(last_call, 'the record of a call'))
  if id == ARGV[3] then -- Its reply was lost, and it has come again.
    save_state() -- WAIT covers only what its own connection wrote, and all before that.
    return {outcomes, {}}
  end
  if number >= call then return redis.error_reply('LATE a later call has overtaken this one') end
end
-- Only now: a call that has been stored must say so, whatever has changed since.
if config ~= ARGV[1] then return false end

-- All that can fail is read before anything is written.
local requests, held, at = {}, {}, 6
while ARGV[at] do
  local remember_refusal, writes = struct.unpack('<BI4', ARGV[at + 1])
  local request = {key = ARGV[at], remember_refusal = remember_refusal == 1, writes = writes, at = at + 2}
  for n = request.at, request.at + 3 * writes - 1, 3 do
    local labels = ARGV[n]
    local head = not held[labels] and redis.call('HGET', SERIES, labels)
    if head then
      local series = unpack_series(labels, head)
      if series.written <= state.expired then
        drop_series(labels)
      else
        series.moved = series.newest and series.newest.slot < state.slot and older_cells(series)
        held[labels] = series
      end
    end
  end
  if request.key ~= '' then
    local receipt = redis.call('HGET', DATA, 'key:' .. request.key:sub(1, 16))
    if receipt then unsealed(receipt, 'the record of an idempotency key') end
  end
  requests[#requests + 1], at = request, request.at + 3 * writes
end

local series_count, touched, in_order = nil, {}, {}

local function touch(series)
  if not touched[series] then touched[series], in_order[#in_order + 1] = true, series end
end

local function load(cell)
  return cell and cell.tail + cell.entries * entry_cost or 0
end

local function new_series(labels)
  series_count = series_count or redis.call('HLEN', SERIES) - 1
  if series_count >= max_series then
    local ok, freed = pcall(drop_expired_series, 1)
    if not (ok and freed) then return nil end
    series_count = series_count - 1
    return new_series(labels)
  end
  series_count, state.numbered = series_count + 1, state.numbered + 1
  held[labels] = {
    labels = labels, number = state.numbered, written = 0, count = 0, sum = 0, claimed = 0, claim = NO_TOKEN, older = 0,
  }
  return held[labels]
end

local function append(series, cell, slot, entry)
  cell = cell or new_cell(slot, token(string.format('%d:%d', series.number, slot)))
  redis.call('HSET', DATA, string.format('%d:%d:%d', series.number, slot, cell.first + cell.entries), entry)
  cell.entries, cell.tail, cell.changed = cell.entries + 1, cell.tail + #entry, true
  state.bytes = state.bytes + #entry
  return cell
end

local function write(series, totals, entry)
  if series.moved then
    save_older_cells(series, series.moved .. pack_cell(series.newest))
    series.newest, series.moved = nil, nil
  end
  if writes_lifetime then series.lifetime = append(series, series.lifetime, LIFETIME, entry) end
  if slot_length > 0 then series.newest = append(series, series.newest, state.slot, entry) end
  local count, sum = struct.unpack('<dd', totals)
  series.count, series.sum = series.count + count, series.sum + sum
  if series.written ~= state.now then redis.call('ZADD', WRITTEN, whole(state.now), series.labels) end
  series.written = state.now
  touch(series)
end

local function store(request)
  local field, fingerprint = 'key:' .. request.key:sub(1, 16), request.key:sub(17)
  if request.key ~= '' then
    local receipt = redis.call('HGET', DATA, field)
    if receipt and select(2, struct.unpack(RECEIPT, receipt)) >= state.now then
      if receipt:sub(1, 16) ~= fingerprint then return {'key_conflict'} end
      return {'duplicate', cmsgpack.unpack(receipt:sub(25, -9))}
    end
    if redis.call('ZCARD', EXPIRIES) > max_keys then drop_expired_keys(100) end
    if redis.call('ZCARD', EXPIRIES) > max_keys then return {'key_limit'} end
  end
  for n = 0, request.writes - 1 do
    local series = held[ARGV[request.at + 3 * n]]
    if series and math.max(load(series.lifetime), series.moved and 0 or load(series.newest)) >= refuse_at then
      touch(series)
      return {'backlog'}
    end
  end
  local rejected = {}
  for n = 0, request.writes - 1 do
    local labels, totals, entry = unpack(ARGV, request.at + 3 * n, request.at + 3 * n + 2)
    if entry ~= '' then
      local series = held[labels] or new_series(labels)
      if series then write(series, totals, entry) else rejected[#rejected + 1] = n end
    end
  end
  if request.key ~= '' and (request.remember_refusal or #rejected < request.writes) then
    local expiry = state.now + key_lifetime
    redis.call('HSET', DATA, field, sealed(struct.pack(RECEIPT, fingerprint, expiry) .. cmsgpack.pack(rejected)))
    redis.call('ZADD', EXPIRIES, whole(expiry), field)
  end
  return {'stored', rejected}
end

local outcomes, jobs = {}, {}
for n, request in ipairs(requests) do outcomes[n] = store(request) end
for _, series in ipairs(in_order) do
  -- A fold's fixed cost matters to a series that is folded many times a second, so that one waits for more.
  local long, enough = {}, math.abs(clock - series.claimed) < 100 and 4 * fold_at or fold_at
  for _, cell in pairs({series.lifetime, series.newest}) do
    if cell.changed then cell.stamp = token(cell.stamp) end
    if load(cell) >= enough then long[#long + 1] = cell end
  end
  if #long > 0 and not is_claimed(series) then jobs[#jobs + 1] = claim(series, long, 0) else save_series(series) end
end
save_state(ARGV[4], sealed(cmsgpack.pack(call, state.now, ARGV[3], outcomes)))
return {outcomes, jobs}
