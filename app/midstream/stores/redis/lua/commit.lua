#!lua flags=allow-oom
-- Ends folds. One whose claim is no longer the series' own changes nothing.
-- From ARGV[4], for each: its labels, its claim and its number of cells;
-- and for each cell: its slot with the entries and bytes folded, and its new snapshot, or '' to drop it.
--include sketch
--include series
--include removal
if not open() then return 0 end

local function replace(series, cell, entries, bytes, snapshot)
  on_tail('HDEL', series, cell, entries)
  redis.call('HSET', DATA, snapshot_field(series, cell), snapshot)
  state.bytes = state.bytes + #snapshot - cell.size - bytes
  cell.first, cell.entries, cell.tail, cell.size = cell.first + entries, cell.entries - entries, cell.tail - bytes, #snapshot
  cell.seed, cell.stamp = token(cell.seed .. series.claim), token(cell.stamp)
end

local function commit(series, at, count)
  local cells, by_slot = all_cells(series), {}
  for _, cell in ipairs(cells) do by_slot[cell.slot] = cell end
  for n = at, at + 2 * count - 1, 2 do
    local slot, entries, bytes = struct.unpack('<ddd', ARGV[n])
    if not by_slot[slot] then by_slot[slot] = new_cell(LIFETIME, NO_TOKEN) end -- The first slot to age makes it.
    if ARGV[n + 1] == '' then
      drop_cell(series, by_slot[slot])
      by_slot[slot] = nil
    else
      replace(series, by_slot[slot], entries, bytes, ARGV[n + 1])
    end
  end
  local older = {}
  for _, cell in ipairs(cells) do
    if by_slot[cell.slot] and cell.slot ~= LIFETIME and cell ~= series.newest then older[#older + 1] = pack_cell(cell) end
  end
  if series.older > 0 then save_older_cells(series, table.concat(older)) end
  series.lifetime, series.newest = by_slot[LIFETIME], series.newest and by_slot[series.newest.slot]
  series.claim = NO_TOKEN
  save_series(series)
  save_state()
end

local at = 4
while ARGV[at] do
  local labels, count = ARGV[at], tonumber(ARGV[at + 2])
  local head = redis.call('HGET', SERIES, labels)
  local series = head and unpack_series(labels, head)
  if series and series.claim == ARGV[at + 1] then commit(series, at + 3, count) end
  at = at + 3 + 2 * count
end
return 1
