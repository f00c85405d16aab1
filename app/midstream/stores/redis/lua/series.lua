-- A series is a head in SERIES, with its lifetime cell and its newest slot's, and the older slots' cells in DATA.
-- A cell is one sketch: a snapshot, and a tail of writes that are not yet folded into it.
local HEAD = '<Bdddddc16I4' -- version, number, last write, count, sum, time of claim, claim, older slots
local CELL = '<dc16c16dI4dI4' -- slot, seed of its coins, stamp, first entry, entries, tail bytes, snapshot bytes
local HEAD_SIZE, CELL_SIZE = 61, 64
local LIFETIME, ABSENT = -1, -2
local NO_TOKEN = string.rep('0', 16)

-- Differs between any two cells and any two histories of one, also across a delete or a failover.
local function token(text)
  return redis.sha1hex(ARGV[3] .. text):sub(1, 16)
end

local function new_cell(slot, seed)
  return {slot = slot, seed = seed, stamp = seed, first = 0, entries = 0, tail = 0, size = 0}
end

local function unpack_cell(text, at)
  local slot, seed, stamp, first, entries, tail, size = struct.unpack(CELL, text, at)
  if slot == ABSENT then return nil end
  return {slot = slot, seed = seed, stamp = stamp, first = first, entries = entries, tail = tail, size = size}
end

local function pack_cell(cell)
  cell = cell or new_cell(ABSENT, NO_TOKEN)
  return struct.pack(CELL, cell.slot, cell.seed, cell.stamp, cell.first, cell.entries, cell.tail, cell.size)
end

local function unpack_series(labels, head)
  head = unsealed(head, 'the record of a series')
  local _, number, written, count, sum, claimed, claim, older = struct.unpack(HEAD, head)
  return {
    labels = labels, number = number, written = written, count = count, sum = sum, claimed = claimed, claim = claim,
    older = older, lifetime = unpack_cell(head, HEAD_SIZE + 1), newest = unpack_cell(head, HEAD_SIZE + CELL_SIZE + 1),
  }
end

local function save_series(s)
  local head = struct.pack(HEAD, VERSION, s.number, s.written, s.count, s.sum, s.claimed, s.claim, s.older)
  redis.call('HSET', SERIES, s.labels, sealed(head .. pack_cell(s.lifetime) .. pack_cell(s.newest)))
end

local function older_cells(series)
  if series.older == 0 then return '' end
  return unsealed(redis.call('HGET', DATA, whole(series.number)), 'the list of the slots of a series')
end

local function save_older_cells(series, packed)
  redis.call('HSET', DATA, whole(series.number), sealed(packed))
  series.older = #packed / CELL_SIZE
end

-- The lifetime cell, if there is one, and then the slots' cells from the oldest.
local function all_cells(series)
  local cells, packed = {series.lifetime}, older_cells(series)
  for at = 1, #packed, CELL_SIZE do cells[#cells + 1] = unpack_cell(packed, at) end
  cells[#cells + 1] = series.newest
  return cells
end

local function snapshot_field(series, cell)
  return string.format('%d:%d', series.number, cell.slot)
end

-- Runs a command on the fields of a cell's first `entries` entries, and appends any replies to `replies`.
local function on_tail(command, series, cell, entries, replies)
  local prefix = snapshot_field(series, cell) .. ':%d'
  for start = 0, entries - 1, 1000 do -- `unpack` has room for a few thousand.
    local fields = {}
    for n = start, math.min(start + 1000, entries) - 1 do fields[#fields + 1] = prefix:format(cell.first + n) end
    local found = redis.call(command, DATA, unpack(fields))
    for n = 1, replies and #fields or 0 do replies[#replies + 1] = found[n] end
  end
  return replies
end

-- The cell's record, its snapshot and then its tail.
local function contents(series, cell)
  local snapshot = cell.size > 0 and redis.call('HGET', DATA, snapshot_field(series, cell))
  return on_tail('HMGET', series, cell, cell.entries, {pack_cell(cell), snapshot})
end
