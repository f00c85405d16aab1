#!lua flags=no-writes
-- Gives the token of the name in ARGV[1] or, without one, all names.
-- KEYS[1]: the list
if ARGV[1] then return redis.call('HGET', KEYS[1], ARGV[1]) end
return redis.call('HKEYS', KEYS[1])
