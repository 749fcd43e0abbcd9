-- Pub/sub: how to reach an entry's client, and the line that tells a client how an entry stands.
-- An entry's id is `<client>.<n>`, and each client listens on a channel of its own.

local key = require('call').key
local request = require('request')

local suffix = ARGV[2] -- the database's number, after "cluster" if the server is in one
local sharded = string.sub(suffix, 1, 7) == 'cluster'

local function client_of(id)
  return string.match(id, '^[^.]*')
end

-- Whether the entry with this id belongs to the client that made the request.
local function is_callers(id)
  return client_of(id) == client_of(request.id)
end

-- In a Cluster a channel has to be in the key's slot. Elsewhere one serves the whole namespace.
local function channel_of(id)
  return (sharded and key .. ':' or string.match(key, '^[^{]*')) .. client_of(id)
end

-- Whether a message would reach the entry's client now. PUBLISH's own count will not do, because
-- anyone's pattern subscription raises it. The caller is alive, whether it has subscribed or not.
local function is_listening(id, channel)
  return redis.pcall('PUBSUB', sharded and 'SHARDNUMSUB' or 'NUMSUB', channel)[2] ~= 0
    or is_callers(id)
end

-- A refusal is ignored: the state is already written, and the next renewal's reply says the same.
local function publish(channel, message)
  redis.pcall(sharded and 'SPUBLISH' or 'PUBLISH', channel, message)
end

local function status_of(entry)
  local figures = '0 0' -- formatting a number is slow, and most entries have neither
  if entry.taken or entry.result then
    figures = string.format('%.0f %.0f', entry.taken or 0, entry.result or 0)
  end
  return entry.id .. ' ' .. entry.role .. ' ' .. (entry.stamp or '0') .. ' '
    .. (entry.ticket or '0') .. ' ' .. (entry.token or '0') .. ' ' .. figures
end

return {
  suffix = suffix,
  sharded = sharded,
  is_callers = is_callers,
  channel_of = channel_of,
  is_listening = is_listening,
  publish = publish,
  status_of = status_of,
}
