-- The fast path for a mutex whose release has nobody to wake, like a JVM's thin lock. The module's
-- value is the reply, or nil if it has changed nothing and the request needs the engine.
--
-- To save decoding any JSON, a thin lock's `state` is matched and built as text. It has four forms:
--
--   {"dlock":1,"last":"<token>"}                                 free
--   {"dlock":1,"last":"<token>","thin":<request>}                held
--   {"dlock":1,"last":"<token>","nap":<time>,"rest":<state>}     free, and the head is napping
--   {"dlock":1,"last":"<token>","thin":<request>,"nap":...}      held, and the head is napping
--
-- `last` is the latest token, which is the time of its grant in microseconds. `thin` is the request
-- that took the lock, and the hold ends that request's `lease` after the token's time. During a nap
-- (see barging.lua) there are waiters, and `rest` keeps the engine's state for them. hash.lua turns
-- these forms into the engine's and back.
--
-- A request that may be served here starts with "thin", whose value is the operation.

local read_clock = require('clock')
local state_text = require('state_text')

-- Each operation is given the entry's `id` and `lease`, the stored token `last`, and the position
-- in the state's text that follows that token.

-- "take" is a fair acquire. "barge" is a nonfair one, which may pass a head that is napping.
local function acquire(id, lease, last, position, barges)
  local tail = state_text and string.sub(state_text, position) or '}'
  local nap = barges and string.match(tail, '^,"nap":(%d+),"rest":')
  if not (tail == '}' or nap) then
    return nil
  end
  local key, now, micros, token = KEYS[1], read_clock()
  if micros <= tonumber(last) then
    return nil -- the clock has not moved on, and the engine keeps the tokens rising
  elseif nap and (now >= tonumber(nap) or redis.call('HEXISTS', key, id) == 1) then
    return nil -- the head is starving, or this entry is in the queue itself
  end
  redis.call('HSET', key, 'state', '{"dlock":1,"last":"' .. token .. '","thin":' .. ARGV[1] .. tail)
  if not nap or redis.call('PTTL', key) < tonumber(lease) then
    redis.call('PEXPIRE', key, lease)
  end
  return (nap and '-1 nap \n' or '-1 0 \n')
    .. id .. ' hold ' .. token .. ' ' .. token .. ' ' .. token .. ' 0 0'
end

-- "keep" renews. The token cannot change, so the stored request's lease is made longer.
local function renew(id, lease, last, position)
  local holder, lease_start, lease_end =
    string.match(state_text, '^,"thin":{"thin":"%a+","id":"([^"]+)","lease":()%d+()', position)
  if holder ~= id or string.find(state_text, ',"nap":', position, true) then
    return nil
  end
  local held_for = read_clock() - math.floor(last / 1000)
  if held_for < 0 then
    return nil -- the clock has stepped back, and the key has to stay until it has caught up
  end
  local before = string.sub(state_text, 1, lease_start - 1)
  local after = string.sub(state_text, lease_end)
  redis.call('PEXPIRE', KEYS[1], lease) -- first, so that a full Redis lets the HSET through
  redis.call('HSET', KEYS[1], 'state', string.format('%s%.0f%s', before, held_for + lease, after))
  return '-1 0 \n' .. id .. ' hold ' .. last .. ' ' .. last .. ' ' .. last .. ' 0 0'
end

-- "free" releases. The key keeps its expiry, which is at least a lease after its last token.
local function release(id, _, last, position)
  if string.match(state_text, '^,"thin":{"thin":"%a+","id":"([^"]+)"', position) ~= id then
    return nil
  end
  local tail, nap_position = '}', string.find(state_text, ',"nap":', position, true)
  if nap_position then
    tail = string.sub(state_text, nap_position)
    local is_starving = read_clock() >= tonumber(string.match(tail, '%d+'))
    if is_starving or string.find(ARGV[1], '"handoff":', 1, true) then
      return nil -- the head may have to be handed the lock
    end
  end
  local released = '{"dlock":1,"last":"' .. last .. '"' .. tail
  if type(redis.pcall('HSET', KEYS[1], 'state', released)) == 'table' then
    return nil -- an error: if Redis is full, the engine can still release
  end
  return '-1 0 \n' .. id .. ' left 0 0 0 0 0'
end

local last, position
if state_text then
  last, position = string.match(state_text, '^{"dlock":1,"last":"(%d+)"()')
elseif redis.call('EXISTS', KEYS[1]) == 0 then
  last = '0'
end

local reply
if last then
  local operation, id, lease =
    string.match(ARGV[1], '^{"thin":"(%a+)","id":"([^"]+)","lease":(%d+)')
  if operation == 'take' or operation == 'barge' then
    reply = acquire(id, lease, last, position, operation == 'barge')
  elseif operation and state_text then
    reply = (operation == 'free' and release or renew)(id, lease, last, position)
  end
end
return reply
