-- Removing series and idempotency keys.
-- A series that is registered and not yet written has a negative score in WRITTEN: -1 less the time.
local UNWRITTEN_LIFETIME = 60000
-- About the microseconds that this script has spent on series. It takes on no more of them past the limit.
local work, MOST_WORK = 0, 4000

local function drop_series(ticket)
  local page = load_page(tonumber(ticket:sub(1, 6), 16))
  local roster, _, slots = load_roster(page), load_ledger(page)
  local start = ('\n' .. roster):find('\n' .. ticket, 1, true) -- A label may hold the same text, but no newline.
  if not start then damaged('a series is missing from its page') end
  local stop = roster:find('\n', start, true)
  for _, slot in ipairs(slots) do
    local cell = cell_field(ticket, slot.number)
    state.bytes = state.bytes - redis.call('HSTRLEN', DATA, cell)
    redis.call('HDEL', DATA, cell)
  end
  redis.call('HDEL', SERIES, roster:sub(start + TICKET_SIZE, stop - 1))
  redis.call('ZREM', WRITTEN, ticket)
  page.members, state.filling = page.members - 1, math.min(state.filling, page.number)
  if page.members > 0 then
    save_roster(page, roster:sub(1, start - 1) .. roster:sub(stop + 1))
  else
    redis.call('HDEL', DATA, field('roster', page), field('ledger', page))
    call_on_all('HDEL', DATA, entry_fields(page, page.first, page.first + page.entries))
    state.bytes, work = state.bytes - page.log_bytes, work + 2 * page.entries
    page = empty_page(page.number, page.first + page.entries)
  end
  save_page(page)
  save_state()
  work = work + 30 + 3 * #slots + #roster / 200
end

-- Drops one series that has expired, or whose first write never came. Says whether there was one.
local function drop_an_expired_series()
  local function between(least, most)
    return redis.call('ZRANGE', WRITTEN, whole(least), whole(most), 'BYSCORE', 'LIMIT', 0, 1)[1]
  end
  local ticket = between(0, state.expired) or between(UNWRITTEN_LIFETIME - state.now, -1)
  if ticket then drop_series(ticket) end
  return ticket ~= nil
end

-- These two say whether there may be more.
local function drop_expired_series()
  while work < MOST_WORK do
    if not drop_an_expired_series() then return false end
  end
  return true
end

local function drop_expired_keys(most)
  local doomed = redis.call('ZRANGE', EXPIRIES, '-inf', whole(state.now - 1), 'BYSCORE', 'LIMIT', 0, most)
  if #doomed > 0 then
    redis.call('HDEL', DATA, unpack(doomed))
    redis.call('ZREM', EXPIRIES, unpack(doomed))
  end
  return #doomed == most
end
