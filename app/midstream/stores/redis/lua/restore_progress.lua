#!lua flags=no-writes
-- Gives a `Progress`, as in stores/transfers.py, or 'exists' if a sketch that this upload did not make has the name.
--include sketch
--include staging
local offset, staged, present = standing()
if not offset then return present and not staged and 'exists' or {0, '', '', 0} end
local reader_state, store_state = unpack(redis.call('HMGET', META, 'reader_state', 'store_state'))
return {offset, reader_state or '', store_state or '', staged and 0 or 1}
