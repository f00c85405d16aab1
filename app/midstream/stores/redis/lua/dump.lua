#!lua flags=no-writes
-- Chooses the series of a dump's next piece, which `fetch.lua` then takes.
-- ARGV[4], ARGV[5]: the page and the serial number to start at. ARGV[6], ARGV[7]: PIECE_BYTES and SKETCH_BYTES of
-- `stores.transfers`
-- Gives what tells this sketch from a later one of its name; the chosen lines of each page's roster; and the page and
-- the serial number to go on at, unless it has come to the end.
--include sketch
--include page
local config, creator = open('creator')
if config ~= ARGV[1] then return false end
local number, least, most_bytes, sketch_bytes = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7])
local identity, chosen, size = creator or '', {}, 0

-- From the serial number `least` on, and in that order, which a page that was upgraded does not have.
local function members_of(page)
  local members = {}
  for line in load_roster(page):gmatch('[^\n]+') do
    local serial = serial_of(line)
    if serial >= least then members[#members + 1] = {serial = serial, line = line} end
  end
  table.sort(members, function(one, other) return one.serial < other.serial end)
  return members
end

while number < state.pages do
  if size >= most_bytes then return {identity, chosen, {number, 0}} end
  local page, lines = load_page(number), {}
  local _, slots = load_ledger(page)
  for _, member in ipairs(members_of(page)) do
    if #lines > 0 and size >= most_bytes then return {identity, chosen, {number, member.serial}} end
    if #lines == 0 then chosen[#chosen + 1] = {number, lines} end
    lines[#lines + 1], size = member.line, size + #member.line + sketch_bytes
    for _, slot in ipairs(slots) do
      size = size + sketch_bytes + redis.call('HSTRLEN', DATA, cell_field(member.line, slot.number))
    end
  end
  number, least, size = number + 1, 0, size + page.log_bytes + 4 * sketch_bytes
end
return {identity, chosen, {}}
