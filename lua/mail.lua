-- What clients are told: in the reply, or on their channel. Both carry the same one-line reports.
-- luacheck: globals key request, ignore 241/mail

local bus = ARGV[2] -- "cluster", or else the number of the database
local sharded = bus == 'cluster'

local mail = {}
local replied, told, heard, news = {}, {}, {}, nil

local function client_of(id)
  return string.match(id, '^[^.]*')
end

local function channel_of(client)
  return (sharded and key .. ':' or string.match(key, '^[^{]*')) .. client
end

local function report(entry)
  return string.format('%s %s %s %s %s %d %d', entry.id, entry.role, entry.stamp or '0',
    entry.ticket or '0', entry.token or '0', entry.taken or 0, entry.result or 0)
end

-- pcall: the state is already written, and a renewal repairs a message that was refused.
local function publish(channel, message)
  redis.pcall(sharded and 'SPUBLISH' or 'PUBLISH', channel, message)
end

function mail.is_callers(id)
  return client_of(id) == client_of(request.id)
end

-- Whether the entry's client would get a message now. PUBLISH's own count will not do: anyone's
-- pattern subscription raises it.
function mail.listening(entry)
  local client = client_of(entry.id)
  if heard[client] == nil then
    heard[client] = mail.is_callers(entry.id)
      or redis.pcall('PUBSUB', sharded and 'SHARDNUMSUB' or 'NUMSUB', channel_of(client))[2] ~= 0
  end
  return heard[client]
end

function mail.reply(entry)
  replied[#replied + 1] = entry
end

function mail.tell(entry)
  told[#told + 1] = entry
end

-- For everyone who watches the name. Channels span databases, so its name has the bus in it.
function mail.broadcast(message)
  news = message
end

-- Sends the messages, each entry as it stands at the end of the call, and returns the reply.
function mail.send(heading)
  local lines, done = { heading }, {}
  for i, entry in ipairs(replied) do
    -- To a waiter a message means "try again", which a reply does not.
    lines[i + 1], done[entry] = report(entry), entry.role ~= 'wait'
  end
  for _, entry in ipairs(told) do
    if not done[entry] then
      done[entry] = true
      publish(channel_of(client_of(entry.id)), report(entry))
    end
  end
  if news then
    publish(key .. ':' .. bus, news)
  end
  return table.concat(lines, '\n')
end
