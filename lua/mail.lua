-- What clients are told: in the reply, or on their channel.
-- luacheck: globals key request suffix channel_of status_of publish listens, ignore 241/mail

local mail = {}
local replied, told, heard, news, attached = {}, {}, {}, nil, nil

function mail.is_callers(id)
  return channel_of(id) == channel_of(request.id)
end

function mail.listening(entry)
  local channel = channel_of(entry.id)
  if heard[channel] == nil then
    heard[channel] = listens(channel)
  end
  return heard[channel]
end

function mail.reply(entry)
  replied[#replied + 1] = entry
end

-- Bytes that end the reply, after an empty line.
function mail.attach(bytes)
  attached = bytes
end

function mail.tell(entry)
  told[#told + 1] = entry
end

-- For everyone who watches the name. Channels span databases, so its name ends in the suffix.
function mail.broadcast(message)
  news = message
end

-- Sends the messages, each entry as it stands at the end of the call, and returns the reply.
function mail.send(heading)
  local lines, done = { heading }, {}
  for i, entry in ipairs(replied) do
    -- To a waiter a message means "try again", which a reply does not.
    lines[i + 1], done[entry] = status_of(entry), entry.role ~= 'wait'
  end
  for _, entry in ipairs(told) do
    if not done[entry] then
      done[entry] = true
      publish(channel_of(entry.id), status_of(entry))
    end
  end
  if news then
    publish(key .. ':' .. suffix, news)
  end
  lines[#lines + 1] = attached and '\n' .. attached
  return table.concat(lines, '\n')
end
