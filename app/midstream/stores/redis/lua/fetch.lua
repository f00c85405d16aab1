#!lua flags=no-writes
-- What the caller lacks of some pages, each taken at one moment. It stops early when the reply is large.
-- ARGV[4]: a `_Fetch`, as in fetching.py, in JSON
-- Gives the time, its lead, the horizon, the number of pages, what tells the sketch from an earlier one of its name,
-- and an `_Update` for each page.
--include sketch
--include page
local config, creator = open('creator')
if config ~= ARGV[1] then return false end
redis.call('HLEN', SERIES) -- A read does not need this key, but should not pass over its being of another type.
local asked = cjson.decode(ARGV[4])
local MOST_BYTES, FIELD_BYTES = 1048576, 200
-- A fold ages about so many slots, and the next would fetch any others again.
local MOST_AGED = 16
local size = 0

local function is_wanted(slot, place)
  if asked.scope == 'fold' then return slot ~= LIFETIME and slot < state.horizon and place <= MOST_AGED end
  if asked.scope == 'lifetime' then return slot == LIFETIME or not writes_lifetime end
  if slot == LIFETIME then return writes_lifetime end
  local start = slot * slot_length - state.lead
  if asked.span and (start + slot_length <= asked.span[1] or start >= asked.span[2]) then return false end
  return slot >= math.floor((state.now - asked.window) / slot_length)
end

-- The caller can use nothing of the page without these, so they come whatever their size.
local function is_essential(page, slot)
  if asked.scope == 'fold' and slot == page.open_slot then return true end
  if slot ~= LIFETIME then return page.entries > 0 and slot >= page.log_slot end
  if writes_lifetime then return page.entries > 0 end
  return asked.scope == 'fold' and page.oldest_slot ~= NONE and page.oldest_slot < state.horizon
end

local function get_all(fields)
  local found = call_on_all('HMGET', DATA, fields)
  for _, value in ipairs(found) do size = size + FIELD_BYTES + (value and #value or 0) end
  return found
end

local function set_of(stamps)
  local set = {}
  for at = 1, #stamps, #NO_STAMP + 1 do set[stamps:sub(at, at + #NO_STAMP - 1)] = true end
  return set
end

local function update(held)
  local page, roster, members = load_page(held.page), nil, nil
  local ledger, slots = load_ledger(page)
  if held.roster ~= page.roster then roster = load_roster(page) end
  local new_roster = roster or false
  -- The caller's log starts later than this one if a failover has lost a fold.
  local goes_on = held.first <= page.first and load_received(page, held.next - 1) == held.last
  local from = goes_on and held.next or page.first
  local entries = get_all(entry_fields(page, from, page.first + page.entries))

  local function cells(slot, tickets)
    if not tickets and not members then
      members = {}
      roster = roster or load_roster(page)
      for line in roster:gmatch('[^\n]+') do members[#members + 1] = line end
    end
    local fields = {}
    for n, ticket in ipairs(tickets or members) do fields[n] = cell_field(ticket, slot) end
    return {slot, tickets and 0 or 1, get_all(fields)}
  end

  local taken, any_optional, complete = {}, false, 1
  local has_whole, has_enough = set_of(held.whole), set_of(held.enough)
  local earlier = {}
  for _, slot in ipairs(held.earlier or {}) do earlier[slot] = true end
  for place, slot in ipairs(slots) do
    local essential = is_essential(page, slot.number)
    if (essential or earlier[slot.number] or is_wanted(slot.number, place)) and not has_whole[slot.stamp] then
      if essential then
        taken[#taken + 1] = cells(slot.number)
      elseif earlier[slot.number] or not has_enough[slot.stamp] then
        if any_optional and size > MOST_BYTES then
          complete = 0
        else
          taken[#taken + 1], any_optional = cells(slot.number, not earlier[slot.number] and held.tickets), true
        end
      end
    end
  end
  if held.ledger == page.ledger then ledger = false end
  size = size + 8192 + 100 * #slots + (roster and #roster or 0)
  return {page.head, new_roster, ledger, from, entries, taken, complete}
end

local updates = {}
for n, held in ipairs(asked.pages) do
  if held.page >= state.pages or size > MOST_BYTES then break end
  updates[n] = update(held)
end
return {state.now, state.lead, state.horizon, state.pages, creator or '', updates}
