-- The start of the scripts that restore a sketch. It is staged in its own five keys, so that nothing has to move.
-- In META, `upload` names the upload that made it and `offset` says how far that has come. `staged`, the time of the
-- last step, is there only until the sketch is published, as are `reader_state` and `store_state`.
-- ARGV[4]: the upload
sees_staged = true

-- How far this upload has come, or nil if the keys hold nothing of it; whether they are staged; and whether they exist.
local function standing()
  if redis.call('EXISTS', unpack(KEYS)) == 0 then return nil, false, false end
  local upload, offset, staged = unpack(redis.pcall('HMGET', META, 'upload', 'offset', 'staged'))
  return upload == ARGV[4] and tonumber(offset) or nil, staged and true or false, true
end
