#!lua flags=no-writes
-- Gives the number of pages, and for some of them the roster's stamp with the roster, unless the caller has it.
-- ARGV[4]: the first page. From ARGV[5]: the stamp that the caller has, for that page and those after it.
--include sketch
--include page
if not open() then return false end

local found, size = {}, 0
for n = 5, #ARGV do
  local number = ARGV[4] + n - 5
  if number >= state.pages or size > 1048576 then break end
  local page = load_page(number)
  local roster = page.roster ~= ARGV[n] and load_roster(page)
  found[#found + 1], size = {page.roster, roster}, size + (roster and #roster or 0)
end
return {state.pages, found}
