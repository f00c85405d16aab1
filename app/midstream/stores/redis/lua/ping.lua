#!lua
-- Without flags it counts as a write, so a server that is full or read-only refuses it.
-- KEYS[1]: a key that it makes and removes, so that WAIT has something to wait for
redis.call('HSET', KEYS[1], '', '')
redis.call('HDEL', KEYS[1], '')
return 1
