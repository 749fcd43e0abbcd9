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

local call = require('call')

local operation, id, lease = string.match(ARGV[1], '^{"thin":"(%a+)","id":"([^"]+)","lease":(%d+)')

-- In these functions, `last` is the stored token and `tail` is the text that follows it.

local function write(last, tail)
  redis.call('HSET', call.key, 'state', '{"dlock":1,"last":"' .. last .. '"' .. tail)
end

-- "take" is a fair acquire. "barge" is a nonfair one, which may pass a head that is napping.
local function acquire(last, tail)
  local token = call.micros_text
  if token == last then
    return nil -- the clock has not moved, and tokens must rise
  end
  local nap = operation == 'barge' and string.match(tail, '^,"nap":(%d+),"rest":')
  if nap then
    local is_waiter = redis.call('HEXISTS', call.key, id) == 1
    if is_waiter or call.now >= tonumber(nap) then
      return nil
    end
  elseif tail ~= '}' then
    return nil
  end
  write(token, ',"thin":' .. ARGV[1] .. tail)
  if not nap or redis.call('PTTL', call.key) < tonumber(lease) then
    redis.call('PEXPIRE', call.key, lease)
  end
  return (nap and '-1 nap \n' or '-1 0 \n')
    .. id .. ' hold ' .. token .. ' ' .. token .. ' ' .. token .. ' 0 0'
end

-- "keep" renews. The token cannot change, so the stored request's lease is made longer.
local function renew(last, tail)
  local before_lease, holder, after_lease =
    string.match(tail, '^(,"thin":{"thin":"%a+","id":"([^"]+)","lease":)%d+(.*)')
  if holder ~= id or string.find(after_lease, ',"nap":', 1, true) then
    return nil
  end
  local longer_lease = call.now + lease - math.floor(last / 1000)
  redis.call('PEXPIRE', call.key, lease) -- first, so that a full Redis lets the HSET through
  write(last, string.format('%s%.0f%s', before_lease, longer_lease, after_lease))
  return '-1 0 \n' .. id .. ' hold ' .. last .. ' ' .. last .. ' ' .. last .. ' 0 0'
end

-- "free" releases. A full Redis judges a script by its first write, and refuses an HSET. So each
-- branch starts with a write that needs no memory.
local function release(last, tail)
  if string.match(tail, '^,"thin":{"thin":"%a+","id":"([^"]+)"') ~= id then
    return nil
  end
  local nap_position = string.find(tail, ',"nap":', 1, true)
  if not nap_position then
    redis.call('PEXPIRE', call.key, lease)
    write(last, '}')
  elseif string.find(ARGV[1], '"handoff":', 1, true)
    or call.now >= tonumber(string.match(tail, '%d+', nap_position))
  then
    return nil -- the head may have to be handed the lock
  else
    redis.call('HDEL', call.key, '')
    write(last, string.sub(tail, nap_position))
  end
  return '-1 0 \n' .. id .. ' left 0 0 0 0 0'
end

local last, tail
if operation and call.state_text then
  last, tail = string.match(call.state_text, '^{"dlock":1,"last":"(%d+)"(.*)')
elseif operation and redis.call('EXISTS', call.key) == 0 then
  last, tail = '0', '}'
end

-- If the clock has stepped back, the engine keeps the tokens rising, and the key from expiring.
local reply
if last and call.micros >= tonumber(last) then
  local serve = operation == 'free' and release or operation == 'keep' and renew or acquire
  reply = serve(last, tail)
end
return reply
