#!lua flags=no-writes
-- Gives 1 for each ticket, from ARGV[4] on, whose series has been written and has not expired; and 0 for the others.
--include sketch
if open() ~= ARGV[1] then return false end
local live = redis.call('ZMSCORE', WRITTEN, unpack(ARGV, 4))
for n, written in ipairs(live) do live[n] = written and tonumber(written) > state.expired and 1 or 0 end
return live
