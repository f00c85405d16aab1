#!lua flags=allow-oom
-- Takes a name off the list of sketches, unless it has been put there again since.
-- KEYS[1]: the list. ARGV: the name, the token that the caller saw
if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] then return 0 end
return redis.call('HDEL', KEYS[1], ARGV[1])
