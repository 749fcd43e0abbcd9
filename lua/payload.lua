-- A whole script, which reads the payload of the job that the entry `id` holds. A large payload
-- does not come with the grant, because it would hold up the renewals on the same connection.

local request = require('request')

local entry = cjson.decode(redis.call('HGET', KEYS[1], request.id) or '{}')
local payload = entry.job and redis.call('HGET', KEYS[1], 'payload' .. string.sub(entry.job, 4))
local status = request.id .. (payload and ' hold' or ' gone') .. ' 0 0 0 0 0'
return '-1 0 \n' .. status .. '\n\n' .. (payload or '')
