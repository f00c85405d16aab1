#!lua flags=allow-oom
-- Drops a staged sketch if it is this upload's, is damaged, or has had no step for ARGV[5] milliseconds.
-- Gives 1 if nothing is staged now, and otherwise 0.
--include sketch
--include staging
local offset, staged = standing()
if not staged then return 1 end
if not offset and pcall(open) then
  if math.abs(clock - (tonumber(redis.call('HGET', META, 'staged')) or 0)) <= tonumber(ARGV[5]) then return 0 end
end
redis.call('UNLINK', unpack(KEYS))
return 1
