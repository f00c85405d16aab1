#!lua
-- Gives the ticket of each series, which it registers if it is new, or '' where the cap on series allows no more.
-- After those it gives the ticket of the overflow series, if any needs it, and otherwise ''.
-- It stops early when it has done enough. A registered series is in no answer until it is written.
-- ARGV[4]: the cap. ARGV[5]: the labels of the overflow series, or '' if there is none. From ARGV[6]: labels
--include sketch
--include page
--include removal
if open() ~= ARGV[1] then return false end
local max_series, overflow, full = tonumber(ARGV[4]), ARGV[5], false

local function page_with_room()
  while state.filling < state.pages do
    local page = load_page(state.filling)
    if page.members < page_size then return page end
    state.filling, work = state.filling + 1, work + 5
    if work > MOST_WORK then return save_state() end
  end
  state.pages = state.pages + 1
  return empty_page(state.filling, 0)
end

-- Gives nothing if the call should end here, and come again.
local function register(labels, past_the_cap)
  local ticket = redis.call('HGET', SERIES, labels)
  if ticket then
    local written = ticket:sub(17) == redis.sha1hex(labels):sub(1, 16) and tonumber(redis.call('ZSCORE', WRITTEN, ticket))
    if not written then damaged('the ticket of a series fails its check') end
    if written < 0 or written > state.expired then return ticket end
    drop_series(ticket)
    full = false
  end
  while not past_the_cap and not full and redis.call('HLEN', SERIES) > max_series do
    if work > MOST_WORK then return nil end
    full = not drop_an_expired_series()
  end
  if full and not past_the_cap then return '' end
  local page = page_with_room()
  if not page then return nil end
  local roster = load_roster(page)
  state.numbered, page.members = state.numbered + 1, page.members + 1
  ticket = make_ticket(page.number, state.numbered, labels)
  redis.call('HSET', SERIES, labels, ticket)
  redis.call('ZADD', WRITTEN, whole(-1 - state.now), ticket)
  save_roster(page, roster .. ticket .. labels .. '\n')
  save_page(page)
  save_state()
  work = work + 20 + #roster / 200
  return ticket
end

local tickets, in_their_place = {}, ''
for n = 6, #ARGV do
  local ticket = work <= MOST_WORK and register(ARGV[n])
  if ticket == '' and overflow ~= '' and in_their_place == '' then
    in_their_place = register(overflow, true) or ''
    if in_their_place == '' then break end
  end
  if not ticket then break end
  tickets[#tickets + 1], work = ticket, work + 5
end
return {tickets, in_their_place}
