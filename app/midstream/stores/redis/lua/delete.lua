#!lua flags=allow-oom
-- Deletes the sketch, even a damaged one. Gives how many keys it had.
return redis.call('UNLINK', unpack(KEYS))
