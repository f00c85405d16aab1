-- What a read sees of a series.
-- ARGV[4]: the window's length, or 0 for the lifetime
local window = tonumber(ARGV[4])

-- Its last write, count and sum, and then the cells that the window needs.
local function view(series)
  local first = window > 0 and math.floor((state.now - window) / slot_length) or writes_lifetime and math.huge or 0
  local packed = first < math.huge and older_cells(series) or ''
  local at = #packed + 1
  while at > 1 and struct.unpack('<d', packed, at - CELL_SIZE) >= first do at = at - CELL_SIZE end
  return struct.pack('<ddd', series.written, series.count, series.sum)
    .. (series.lifetime and (window == 0 or writes_lifetime) and pack_cell(series.lifetime) or '')
    .. packed:sub(at)
    .. (series.newest and series.newest.slot >= first and pack_cell(series.newest) or '')
end
