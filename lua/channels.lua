-- How to reach an entry's client, and the one-line status that replies and messages carry.
-- luacheck: globals key request, ignore 211/status_of 211/publish 211/listens

local suffix = ARGV[2] -- for channels: the database's number, after "cluster" if it is in one
local sharded = string.sub(suffix, 1, 7) == 'cluster'

local function channel_of(id)
  return (sharded and key .. ':' or string.match(key, '^[^{]*')) .. string.match(id, '^[^.]*')
end

local function status_of(entry)
  return string.format('%s %s %s %s %s %.0f %.0f', entry.id, entry.role, entry.stamp or '0',
    entry.ticket or '0', entry.token or '0', entry.taken or 0, entry.result or 0)
end

-- pcall: the state is already written, and a renewal repairs a message that was refused.
local function publish(channel, message)
  redis.pcall(sharded and 'SPUBLISH' or 'PUBLISH', channel, message)
end

-- Whether a message would reach the client now. PUBLISH's own count will not do: anyone's pattern
-- subscription raises it.
local function listens(channel)
  return redis.pcall('PUBSUB', sharded and 'SHARDNUMSUB' or 'NUMSUB', channel)[2] ~= 0
    or channel == channel_of(request.id)
end
