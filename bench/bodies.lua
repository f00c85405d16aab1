-- For wrk: posts each body in a file in turn. The arguments are the file and the Content-Type.
-- In the file, each body follows a line with its length.
local requests, turn = {}, 0

function init(arguments)
  local file = io.open(arguments[1], 'rb')
  for length in function() return file:read('*l') end do
    requests[#requests + 1] = wrk.format('POST', nil, {['Content-Type'] = arguments[2]}, file:read(tonumber(length)))
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local e = summary.errors
  local failed = e.connect + e.read + e.write + e.status + e.timeout
  io.write(string.format('\n%d %d %d %d\n', summary.requests, failed, latency:percentile(99), latency.max))
end
