-- Makes an empty sketch, in place of any that is being restored under its name.
local function make_sketch()
  redis.call('UNLINK', unpack(KEYS))
  redis.call('HSET', SERIES, '', '')
  redis.call('HSET', DATA, '', '')
  redis.call('ZADD', WRITTEN, '+inf', '')
  redis.call('ZADD', EXPIRIES, '+inf', '')
  state = {now = 0, horizon = 0, bytes = 0, numbered = 0, pages = 0, filling = 0, unconverted = 0}
  save_state('config', ARGV[1], 'creator', ARGV[3])
  lock_out_version_1()
end
