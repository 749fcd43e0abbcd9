-- Tries what the engine needs for wake-ups, and returns the first refusal, if there is one.
local channel, sharded = KEYS[1], string.sub(ARGV[2], 1, 7) == 'cluster'
for _, reply in ipairs({
  redis.pcall('PUBSUB', sharded and 'SHARDNUMSUB' or 'NUMSUB', channel),
  redis.pcall(sharded and 'SPUBLISH' or 'PUBLISH', channel, ''),
}) do
  if type(reply) == 'table' and reply.err then
    return '-1 0 ' .. tostring(reply.err)
  end
end
return '-1 0 '
