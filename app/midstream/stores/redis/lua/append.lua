#!lua
-- Stores several requests, each whole or not at all. Gives their outcomes, and the pages that the caller is to fold.
-- ARGV[4]: the sender's lane, which has one call under way at a time
-- ARGV[5]: the call, as `_Call` in appending.py, in JSON
-- Then for each request: its key and fingerprint or '', its series' tickets end to end, and an entry for each page.
--include sketch
--include page
--include removal
--include receipts
local MOST_LIVE_SLOTS = 8
local lane, call = ARGV[4], cjson.decode(ARGV[5])

local config, last_call = open(lane)
if last_call then
  local number, _, id, outcomes = cmsgpack.unpack(unsealed(last_call, 'the record of a call'))
  if id == ARGV[3] then -- Its reply was lost, and it has come again.
    save_state() -- WAIT covers only what its own connection wrote, and all before that.
    return {outcomes, {}}
  end
  if number >= call.number then return redis.error_reply('LATE a later call has overtaken this one') end
end
-- Only now: a call that has been stored must say so, whatever has changed since.
if config ~= ARGV[1] then return false end

-- All that can fail is read before anything is written.
local pages, in_order, at = {}, {}, 6
for _, request in ipairs(call.requests) do
  request.key, request.tickets, request.entries_at = ARGV[at], ARGV[at + 1], at + 1
  at = at + 2 + #request.pages
  for _, number in ipairs(request.pages) do
    if not pages[number] and number < state.pages then
      pages[number] = load_page(number)
      in_order[#in_order + 1] = pages[number]
    end
  end
  if request.key ~= '' then
    local receipt = redis.call('HGET', DATA, 'key:' .. request.key:sub(1, 16))
    if receipt then unsealed(receipt, 'the record of an idempotency key') end
  end
end

-- Notes the time of this write for each of the series, unless one of them has been deleted or has expired.
local function touch(joined)
  local tickets, scored, now = {}, {}, whole(state.now)
  for n = 1, #joined / TICKET_SIZE do
    local ticket = joined:sub((n - 1) * TICKET_SIZE + 1, n * TICKET_SIZE)
    tickets[n], scored[2 * n - 1], scored[2 * n] = ticket, now, ticket
  end
  for _, score in ipairs(call_on_all('ZMSCORE', WRITTEN, tickets)) do
    local written = score and (expire_after > 0 and tonumber(score) or -1)
    if not written or (written >= 0 and written <= state.expired) then return false end
  end
  call_on_all('ZADD', WRITTEN, scored)
  return true
end

local oldest = slot_length > 0 and math.max(state.horizon, math.floor((state.now - keep) / slot_length)) or 0

-- How many of its values or increments are too old for any slot that is kept. `stores.timing` says where they go.
local function late_count(request)
  local late = 0
  for _, given in ipairs(request.slots or {}) do
    local time = given[1] < 0 and math.max(0, state.now - (request.age or 0)) or given[1] * slot_length + state.lead
    if time < oldest * slot_length then late = late + given[2] end
  end
  if late > 0 then state.horizon = oldest end
  return late
end

local function append(page, entry, load)
  local position = page.first + page.entries
  if page.entries == 0 then page.log_slot = state.slot end
  page.last, page.entries, page.load = stamp(page, page.last), page.entries + 1, page.load + load
  page.log_bytes, state.bytes = page.log_bytes + #entry, state.bytes + #entry
  local received = sealed(struct.pack(RECEIVED, page.last, state.slot, state.now, load, state.lead, oldest))
  redis.call('HSET', DATA, field('received', page, position), received, field('entry', page, position), entry)
  page.changed = true
end

local function store(request)
  local key_field, fingerprint = 'key:' .. request.key:sub(1, 16), request.key:sub(17)
  if request.key ~= '' then
    local receipt = redis.call('HGET', DATA, key_field)
    if receipt and select(2, struct.unpack(RECEIPT, receipt)) >= state.now then
      if receipt:sub(1, 16) ~= fingerprint then return {'key_conflict'} end
      local rejected, late = cmsgpack.unpack(receipt:sub(25, -9))
      return {'duplicate', rejected, late or 0} -- Version 1 did not count them.
    end
    if redis.call('ZCARD', EXPIRIES) > call.max_keys then drop_expired_keys(100) end
    if redis.call('ZCARD', EXPIRIES) > call.max_keys then return {'key_limit'} end
  end
  -- A backfill is slow to fold, so it waits for each fold that is due, and leaves the backlog to live writes.
  local most_backlog = #(request.slots or {}) > MOST_LIVE_SLOTS and 0 or call.most_backlog
  for _, number in ipairs(request.pages) do
    if not pages[number] then return {'stale'} end
    if pages[number].load >= fold_load(pages[number]) + most_backlog then return {'backlog'} end
  end
  if not touch(request.tickets) then return {'stale'} end
  for n, number in ipairs(request.pages) do append(pages[number], ARGV[request.entries_at + n], request.loads[n]) end
  local late = late_count(request)
  if request.key ~= '' and request.remember then
    remember_key(request.key, state.now + call.key_lifetime, request.rejected, late)
  end
  return {'stored', late}
end

local outcomes, due = {}, {}
for n, request in ipairs(call.requests) do outcomes[n] = store(request) end
for _, page in ipairs(in_order) do
  local claimed = page.load >= fold_load(page) and claim(page)
  if claimed then due[#due + 1] = page.number end
  if claimed or page.changed then save_page(page) end
end
save_state(lane, sealed(cmsgpack.pack(call.number, state.now, ARGV[3], outcomes)))
return {outcomes, due}
