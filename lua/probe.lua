-- A script that tries the commands that the engine needs only now and then, on a key that does not
-- exist, so that nothing is written. It returns a line for each refusal: the right, and the error.

local key, channel, sharded = KEYS[1], ARGV[1], string.sub(ARGV[2], 1, 7) == 'cluster'
local refusals = {}

local function try(right, ...)
  local reply = redis.pcall(...)
  if type(reply) == 'table' and reply.err then
    refusals[#refusals + 1] = right .. ' ' .. tostring(reply.err)
  end
end

try('hexists', 'HEXISTS', key, '')
try('hlen', 'HLEN', key)
try('pttl', 'PTTL', key)
try('hdel', 'HDEL', key, '')
try('pexpire', 'PEXPIRE', key, '1')
try('pexpireat', 'PEXPIREAT', key, '1')
if sharded then
  try('spublish', 'SPUBLISH', channel, '')
  try('pubsub|shardnumsub', 'PUBSUB', 'SHARDNUMSUB', channel)
  local known, allowed = pcall(redis.acl_check_cmd, 'ASKING') -- which no script may call
  if known and not allowed then
    refusals[#refusals + 1] = 'asking NOPERM'
  end
else
  try('publish', 'PUBLISH', channel, '')
  try('pubsub|numsub', 'PUBSUB', 'NUMSUB', channel)
end
return table.concat(refusals, '\n')
