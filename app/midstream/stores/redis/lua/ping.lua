#!lua
-- Without flags it counts as a write, so a server that is full or read-only refuses it.
-- KEYS[1], if given: the list of sketches, which it changes and changes back, so that WAIT has something to wait for
if KEYS[1] then
  redis.call('HSET', KEYS[1], '', '')
  redis.call('HDEL', KEYS[1], '')
end
return 1
