#!lua flags=allow-oom
-- Deletes series, and gives how many of the tickets it got to. A series made anew has another ticket, so a call that
-- comes twice cannot delete twice.
-- ARGV[4]: 'all', or 'unwritten' to spare those that have been written. From ARGV[5]: tickets
--include sketch
--include page
--include removal
if not open() then return #ARGV - 4 end
local done = 0
while done < #ARGV - 4 and work < MOST_WORK do
  done = done + 1
  local written = tonumber(redis.call('ZSCORE', WRITTEN, ARGV[4 + done]))
  if written and (written < 0 or ARGV[4] == 'all') then drop_series(ARGV[4 + done]) end
end
save_state() -- For WAIT, if this call has come again.
return done
