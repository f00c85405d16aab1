-- What is remembered with an idempotency key.
local RECEIPT = '<c16d' -- fingerprint, expiry; then the indexes of the rejected items, and how many were late

-- `key` is its digest and then its fingerprint.
local function remember_key(key, expiry, rejected, late)
  local key_field = 'key:' .. key:sub(1, 16)
  redis.call('HSET', DATA, key_field, sealed(struct.pack(RECEIPT, key:sub(17), expiry) .. cmsgpack.pack(rejected, late)))
  redis.call('ZADD', EXPIRIES, whole(expiry), key_field)
end
