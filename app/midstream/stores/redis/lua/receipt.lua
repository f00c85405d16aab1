#!lua flags=no-writes
-- Gives the fingerprint that the idempotency key in ARGV[4] is remembered with, or ''.
--include sketch
local receipt = open() and redis.call('HGET', DATA, 'key:' .. ARGV[4])
receipt = receipt and unsealed(receipt, 'the record of an idempotency key')
if receipt and struct.unpack('<d', receipt, 17) >= state.now then return receipt:sub(1, 16) end
return ''
