-- What format version 1 held of a series: a head in SERIES, with its lifetime cell and its newest slot's, and the older
-- slots' cells in DATA under its serial number. A cell was a sketch, and a tail of the writes since.
local V1_HEAD = '<Bdddddc16I4' -- version, serial number, last write, count, sum, time of claim, claim, older slots
local V1_CELL = '<dc16c16dI4dI4' -- slot, seed of its coins, stamp, first entry, entries, tail bytes, sketch bytes
local V1_HEAD_SIZE, V1_CELL_SIZE = 61, 64

local function is_version_1(labels, record)
  return labels ~= '' and record and #record ~= TICKET_SIZE
end

local function load_version_1(head)
  head = unsealed(head, 'the record of a series')
  local _, serial, written, count, sum, _, _, older = struct.unpack(V1_HEAD, head)
  local packed = head:sub(V1_HEAD_SIZE + 1)
  if older > 0 then
    packed = packed .. unsealed(redis.call('HGET', DATA, whole(serial)), 'the list of the slots of a series')
  end
  local series = {serial = serial, written = written, count = count, sum = sum, packed = packed, with_tails = {}}
  for at = 1, #packed, V1_CELL_SIZE do
    local slot, _, _, first, entries, tail_bytes, size = struct.unpack(V1_CELL, packed, at)
    if entries > 0 then
      local cell = {name = string.format('%d:%d', serial, slot), bytes = size + tail_bytes, tail = {}}
      for n = 1, entries do cell.tail[n] = string.format('%s:%d', cell.name, first + n - 1) end
      series.with_tails[#series.with_tails + 1] = cell
    end
  end
  return series
end
