-- The fast path that hands a mutex from its only holder to the head. The module's value is the
-- reply, or nil if it has changed nothing and the request needs the engine. It must leave exactly
-- what the engine would: the model test runs both, and compares. engine.lua explains the fields.

local barging = require('barging')
local call = require('call')
local channels = require('channels')
local hash = require('hash')
local links = require('links')
local request = require('request')

local state, now = hash.state, call.now

-- The waiter behind the head, without its `prev`. Cutting that from the text is much quicker than
-- decoding and encoding the record. Nil if the waiter has the head's owner, and so would re-enter.
local function unlinked_second(head)
  local json = redis.call('HGET', call.key, head.next)
  local first, last = string.find(json, '"prev":"' .. head.id .. '"', 1, true)
  if not first or string.find(json, '"owner":"' .. head.owner .. '"', 1, true) then
    return nil
  elseif first == 2 then -- the first field is followed by a comma, and any other follows one
    last = last + 1
  else
    first = first - 1
  end
  return { id = head.next, json = string.sub(json, 1, first - 1) .. string.sub(json, last + 1) }
end

local function hand_off()
  local head = hash.read(state.head)
  if not barging.is_owed(head) or head.mode ~= 'exclusive' or head.named then
    return nil
  end
  local holder = hash.read(request.id)
  if not (holder and holder.role == 'hold' and holder.count == state.held) then
    return nil
  end
  local second, channel = head.next and unlinked_second(head), channels.channel_of(head.id)
  if (head.next and not second) or not channels.is_listening(head.id, channel) then
    return nil
  end
  links.unlink(state, nil, head, second)
  head.role, head.token, head.since = 'hold', hash.next_number(), now
  state.held, state.owner, state.token = head.count, head.owner, head.token
  state.live, state.newest = state.live - 1, head.id
  redis.call('HDEL', call.key, holder.id) -- first, so that a full Redis lets the rest through
  hash.write({ head, second })
  channels.publish(channel, channels.status_of(head))
  local left = { id = holder.id, role = 'left', stamp = holder.stamp }
  return string.format('%.0f 0 \n%s', state.due - now, channels.status_of(left))
end

local is_contended_mutex = state.kind == 'lock' and state.head
  and not (hash.thin_holder or state.readers or state.lingering)
-- Nothing may have expired, no waiter has to be told of an earlier deadline, and the key's expiry
-- does not have to be brought forward.
local is_quiet = is_contended_mutex and not state.cursor and now < state.due
  and (state.stale or 0) <= now and not hash.has_distant_horizon()

return request.thin == 'free' and is_quiet and hand_off() or nil
