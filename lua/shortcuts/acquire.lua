-- The fast path that joins the queue of a held mutex. The module's value is the reply, or nil if it
-- has changed nothing and the request needs the engine. It must leave exactly what the engine
-- would: the model test runs both, and compares. engine.lua explains the fields.

local call = require('call')
local channels = require('channels')
local hash = require('hash')
local links = require('links')
local request = require('request')

local state, now = hash.state, call.now
local entry, deadline = request.entry, now + request.lease

-- The queue's tail, with the new entry as its `next`. Adding that to the text is much quicker than
-- decoding and encoding the record.
local function linked_tail()
  local json = redis.call('HGET', call.key, state.tail)
  return { id = state.tail, json = string.sub(json, 1, -2) .. ',"next":"' .. request.id .. '"}' }
end

local is_plain_request = request.thin and request.room
  and not (request.ticket or request.anew or request.place)
local is_held_by_another = state.kind == 'lock' and not hash.thin_holder
  and state.owner and state.owner ~= entry.owner
-- Nothing may have expired, and no waiter has to be woken or told of an earlier deadline.
local is_quiet = is_held_by_another and not (state.cursor or state.nap or state.woken)
  and now < state.due and state.due <= deadline and (state.stale or 0) <= now

local function is_new()
  local may_have_receipt = (state.receipts or 0) > now -- see requests/acquire.lua
  return not (hash.read(request.id) or may_have_receipt and hash.read(request.id .. ':resent'))
end

local reply
if is_plain_request and is_quiet and state.length < request.room and is_new() then
  local tail = state.tail and linked_tail()
  entry.id, entry.seq, entry.since, entry.deadline = request.id, request.seq, now, deadline
  entry.stamp = hash.next_number()
  entry.ticket = entry.stamp
  links.link(state, tail, entry, nil)
  state.live, state.horizon = state.live + 1, math.max(state.horizon, deadline)
  state.shortest = math.min(state.shortest or request.lease, request.lease)
  hash.write({ entry, tail })
  reply = string.format('%.0f 0 \n%s', state.due - now, channels.status_of(entry))
end
return reply
