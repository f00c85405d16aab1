#!lua flags=no-writes
-- Some series, each taken whole: its view and the contents of the cells that the caller lacks, or nothing if it has
-- gone. The time and the horizon come first. It stops early when the reply is large.
-- From ARGV[5], for each series: its labels, and the stamps that the caller has.
--include sketch
--include series
--include view
if open() ~= ARGV[1] then return false end

local reply, size = {state.now, state.horizon}, 0
for n = 5, #ARGV, 2 do
  local head = redis.call('HGET', SERIES, ARGV[n])
  local series, taken = head and unpack_series(ARGV[n], head), {}
  if series and series.written > state.expired then
    taken[1] = view(series)
    for at = 25, #taken[1], CELL_SIZE do
      local cell = unpack_cell(taken[1], at)
      if not ARGV[n + 1]:find(cell.stamp, 1, true) then
        taken[#taken + 1] = contents(series, cell)
        size = size + cell.size + cell.tail + 256 * cell.entries
      end
    end
  end
  reply[#reply + 1] = taken
  if size > 1048576 then break end
end
return reply
