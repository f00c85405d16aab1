#!lua flags=allow-oom
-- Deletes the series whose labels are in ARGV from 4 on.
--include sketch
--include series
--include removal
if not open() then return 0 end
for n = 4, #ARGV do drop_series(ARGV[n]) end
save_state()
return 1
