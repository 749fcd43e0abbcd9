-- Collects what clients are to be told, in the reply or on their channels, and sends it at the end
-- of the call. Each entry is then described as it finally stands.

local key = require('call').key
local channels = require('channels')

local mail = {}

local in_reply, in_messages = {}, {} -- entries
local listening = {} -- by channel, so that Redis is asked once
local attachment, announcement

function mail.is_listening(entry)
  local channel = channels.channel_of(entry.id)
  if listening[channel] == nil then
    listening[channel] = channels.is_listening(entry.id, channel)
  end
  return listening[channel]
end

-- Puts the entry's status in the reply.
function mail.reply(entry)
  in_reply[#in_reply + 1] = entry
end

-- Ends the reply with an empty line and these bytes.
function mail.attach(bytes)
  attachment = bytes
end

-- Sends the entry's status to its client. To a waiter that still waits, that means "try again".
function mail.tell(entry)
  in_messages[#in_messages + 1] = entry
end

-- Sends a message to everyone who watches the name.
function mail.broadcast(message)
  announcement = message
end

-- Publishes the messages, and returns the reply.
function mail.send(first_line)
  local lines, informed = { first_line }, {}
  for i, entry in ipairs(in_reply) do
    -- The reply can stand in for any message but "try again".
    lines[i + 1], informed[entry] = channels.status_of(entry), entry.role ~= 'wait'
  end
  for _, entry in ipairs(in_messages) do
    if not informed[entry] then
      informed[entry] = true
      channels.publish(channels.channel_of(entry.id), channels.status_of(entry))
    end
  end
  if announcement then -- channels span databases, so the suffix names this one
    channels.publish(key .. ':' .. channels.suffix, announcement)
  end
  lines[#lines + 1] = attachment and '\n' .. attachment
  return table.concat(lines, '\n')
end

return mail
