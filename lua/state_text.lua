-- The field `state` of the name's hash, as it is stored, or false if there is none. thin.lua and
-- hash.lua both start from this one read.

return redis.call('HGET', KEYS[1], 'state')
