#!lua flags=allow-oom
-- Replaces the configuration with ARGV[4]. Gives 1 when it is done, and 0 if it must be called again:
-- expired series go first, or a longer `expire_after` would bring them back.
--include sketch
--include page
--include removal
if open() ~= ARGV[1] then return false end
if drop_expired_series() then return 0 end
save_state('config', ARGV[4])
return 1
