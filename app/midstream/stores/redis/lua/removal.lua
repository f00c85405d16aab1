-- Removing cells, series and idempotency keys.
local function drop_cell(series, cell)
  on_tail('HDEL', series, cell, cell.entries)
  redis.call('HDEL', DATA, snapshot_field(series, cell))
  state.bytes = state.bytes - cell.size - cell.tail
end

local function drop_series(labels)
  local head = redis.call('HGET', SERIES, labels)
  if head then
    local series = unpack_series(labels, head)
    for _, cell in ipairs(all_cells(series)) do drop_cell(series, cell) end
    redis.call('HDEL', DATA, whole(series.number))
    redis.call('HDEL', SERIES, labels)
  end
  redis.call('ZREM', WRITTEN, labels)
end

-- Each of these removes at most `most`, and says whether it found that many.
local function drop_expired_series(most)
  local doomed = redis.call('ZRANGE', WRITTEN, '-inf', whole(state.expired), 'BYSCORE', 'LIMIT', 0, most)
  for _, labels in ipairs(doomed) do drop_series(labels) end
  return #doomed == most
end

local function drop_expired_keys(most)
  local doomed = redis.call('ZRANGE', EXPIRIES, '-inf', whole(state.now - 1), 'BYSCORE', 'LIMIT', 0, most)
  if #doomed > 0 then
    redis.call('HDEL', DATA, unpack(doomed))
    redis.call('ZREM', EXPIRIES, unpack(doomed))
  end
  return #doomed == most
end
