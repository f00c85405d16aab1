#!lua flags=allow-oom
-- Ends a fold. It changes nothing unless the page is as the fold found it, but for later entries and its roster.
-- Gives 'late' if it changed nothing, 'again' if the page needs another fold at once, and otherwise 'done'.
-- ARGV[4]: a `_Commit`, as in folding.py, in JSON. ARGV[5]: the new ledger
-- From ARGV[6]: the sketch for each of the commit's cells, or '' to drop the cell.
--include sketch
--include page
local fold = cjson.decode(ARGV[4])
if not open() or fold.page >= state.pages then return 'late' end

local page = load_page(fold.page)
local after = page.first + fold.entries
if page.ledger ~= fold.old_ledger or page.first ~= fold.first then return 'late' end
if fold.entries > 0 and load_received(page, after - 1) ~= fold.last then return 'late' end
local _, next_slot = load_received(page, after)
-- A failover since the fold's fetch may have undone a removal, or the sweep that moved the horizon.
local roster = #fold.removed > 0 and '\n' .. load_roster(page)
for _, series in ipairs(fold.removed) do
  if roster:find('\n' .. series, 1, true) then return 'late' end
end
state.horizon = math.max(state.horizon, fold.horizon)

local tickets = {}
for n, cell in ipairs(fold.cells) do tickets[n] = cell.ticket end
for n, registered in ipairs(call_on_all('ZMSCORE', WRITTEN, tickets)) do
  if registered then
    local cell, sketch = cell_field(tickets[n], fold.cells[n].slot), ARGV[5 + n]
    state.bytes = state.bytes + #sketch - redis.call('HSTRLEN', DATA, cell)
    if sketch == '' then redis.call('HDEL', DATA, cell) else redis.call('HSET', DATA, cell, sketch) end
  end
end
call_on_all('HDEL', DATA, entry_fields(page, page.first, after))
redis.call('HSET', DATA, field('ledger', page), ARGV[5])

page.first, page.entries, page.log_slot = after, page.entries - fold.entries, next_slot or NONE
page.load, page.log_bytes, state.bytes = page.load - fold.load, page.log_bytes - fold.bytes, state.bytes - fold.bytes
page.ledger, page.oldest_slot, page.open_slot = fold.ledger, fold.oldest_slot, fold.open_slot
page.rewritten = fold.rewritten
local again = fold.unfinished or page.load >= fold_load(page)
page.claimed = again and clock or NONE
save_page(page)
save_state()
return again and 'again' or 'done'
