#!lua
-- Puts a name in the list of sketches, with a new token. Gives 0 if the list is full.
-- KEYS[1]: the list. ARGV: the name, the token, the most names
if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 0 and redis.call('HLEN', KEYS[1]) >= tonumber(ARGV[3]) then return 0 end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
return 1
