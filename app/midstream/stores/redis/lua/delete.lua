#!lua flags=allow-oom
-- Without arguments, gives what tells this sketch from a later one of its name. With that in ARGV[1], deletes it,
-- even if it is damaged, and gives how many keys it had. So a call that comes twice cannot delete two sketches.
local creator = redis.pcall('HGET', KEYS[1], 'creator')
if type(creator) ~= 'string' then creator = '' end
if not ARGV[1] then return creator end
if creator ~= ARGV[1] or redis.pcall('HEXISTS', KEYS[1], 'staged') == 1 then return 0 end
return redis.call('UNLINK', unpack(KEYS))
