#!lua flags=no-writes
-- Gives the configuration, the bytes held and the number of live series, or nothing if there is no such sketch.
-- The number is right only if the caller's configuration is that one.
--include sketch
local config = open()
if not config then return false end
return {config, state.bytes, redis.call('ZCOUNT', WRITTEN, whole(state.expired + 1), '(+inf')}
