#!lua flags=allow-oom
-- Deletes series, and gives the number of the newest series so far.
-- ARGV[4]: such a number. Newer series stay, so that a call that comes twice cannot delete one twice.
-- From ARGV[5]: labels
--include sketch
--include series
--include removal
if not open() then return 0 end
for n = 5, #ARGV do
  local head = redis.call('HGET', SERIES, ARGV[n])
  if head and unpack_series(ARGV[n], head).number <= tonumber(ARGV[4]) then drop_series(ARGV[n]) end
end
save_state()
return state.numbered
