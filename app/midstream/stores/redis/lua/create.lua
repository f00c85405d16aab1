#!lua
-- Creates the sketch unless it exists. Gives the configuration that it has, and 1 if this call created it.
--include sketch
local config, creator = open('creator')
if config then return {config, creator == ARGV[3] and 1 or 0} end

redis.call('HSET', SERIES, '', '')
redis.call('HSET', DATA, '', '')
redis.call('ZADD', WRITTEN, '+inf', '')
redis.call('ZADD', EXPIRIES, '+inf', '')
state = {now = 0, horizon = 0, bytes = 0, numbered = 0, pages = 0, filling = 0, unconverted = 0}
save_state('config', ARGV[1], 'creator', ARGV[3])
lock_out_version_1()
return {ARGV[1], 1}
