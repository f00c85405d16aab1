#!lua flags=allow-oom
-- Makes a staged sketch exist, if the upload is at the offset in ARGV[5]. Gives 1 if it exists now, and otherwise 0.
--include sketch
--include staging
if standing() ~= tonumber(ARGV[5]) then return 0 end
open()
redis.call('HDEL', META, 'staged', 'reader_state', 'store_state')
save_state() -- For WAIT, if this call has come again.
return 1
