-- The shortcut for a mutex that nobody has to be woken for, like a JVM's thin lock. `state` then
-- holds just the last token and, while the lock is held, the request that took it (whose
-- lease a renewal stretches):
--
--   {"dlock":1,"last":"<token>"[,"thin":<request>][,"nap":<time>,"rest":<the full state>]}
--
-- With `nap` there is a queue, whose head sleeps until then. Any other request inflates this.
-- luacheck: ignore 211/key 211/text 211/inflate 211/deflate

local key = KEYS[1]
local text = redis.call('HGET', key, 'state')

do
  local op, id, lease = string.match(ARGV[1], '^{"thin":"(%a+)","id":"([^"]+)","lease":(%d+)')
  local last, rest = string.match(text or '', '^{"dlock":1,"last":"(%d+)"(.*)')
  local clock = op and redis.call('TIME')
  local now = op and clock[1] * 1000 + math.floor(clock[2] / 1000)
  if op and last and now < math.floor(last / 1000) then
    op = nil -- the clock has stepped back, and the key has to stay until it has caught up
  end
  if op == 'keep' then
    -- The request's lease is stretched, since the deadline is worked out from it and the token.
    local start, holder, tail =
      string.match(rest or '', '^(,"thin":{"thin":"%a+","id":"([^"]+)","lease":)%d+(.*)')
    if holder == id and not string.find(tail, ',"nap":', 1, true) then
      rest = string.format('%s%.0f%s', start, now + lease - math.floor(last / 1000), tail)
      redis.call('PEXPIRE', key, lease)
      redis.call('HSET', key, 'state', '{"dlock":1,"last":"' .. last .. '"' .. rest)
      return '-1 0 \n' .. id .. ' hold ' .. last .. ' ' .. last .. ' ' .. last .. ' 0 0'
    end
  elseif op == 'free' then
    if last and string.match(rest, '^,"thin":{"thin":"%a+","id":"([^"]+)"') == id then
      local at = string.find(rest, ',"nap":', 1, true)
      local asleep = at and not string.find(ARGV[1], '"handoff":', 1, true)
        and now < tonumber(string.match(rest, '%d+', at))
      if not at or asleep then
        -- Either write, coming first, makes a full Redis let the HSET through.
        redis.call(at and 'HDEL' or 'PEXPIRE', key, at and '' or lease)
        rest = at and string.sub(rest, at) or '}'
        redis.call('HSET', key, 'state', '{"dlock":1,"last":"' .. last .. '"' .. rest)
        return '-1 0 \n' .. id .. ' left 0 0 0 0 0'
      end
    end
  elseif op then
    if not text and redis.call('EXISTS', key) == 0 then
      last, rest = '0', '}'
    end
    local nap = op == 'barge' and last and string.match(rest, '^,"nap":(%d+),"rest":')
    if rest == '}' or (nap and redis.call('HEXISTS', key, id) == 0) then
      local token = clock[1] .. string.sub('00000' .. clock[2], -6)
      if tonumber(token) > tonumber(last) and (not nap or token / 1000 < tonumber(nap)) then
        rest = ',"thin":' .. ARGV[1] .. rest
        redis.call('HSET', key, 'state', '{"dlock":1,"last":"' .. token .. '"' .. rest)
        if not nap or redis.call('PTTL', key) < tonumber(lease) then
          redis.call('PEXPIRE', key, lease)
        end
        return (nap and '-1 nap \n' or '-1 0 \n')
          .. id .. ' hold ' .. token .. ' ' .. token .. ' ' .. token .. ' 0 0'
      end
    end
  end
end

-- The full state, and the holder's entry if there is a holder.
local function inflate(thin)
  local state = thin.rest or { dlock = 1, id = 'state', live = 0, length = 0, horizon = 0 }
  local take, token = thin.thin, thin.last
  state.last = token
  if not take then
    return state
  end
  local entry = take.entry
  entry.id, entry.seq, entry.role = take.id, take.seq, 'hold'
  entry.stamp, entry.ticket, entry.token = token, token, token
  entry.since = math.floor(token / 1000)
  entry.deadline = entry.since + take.lease
  state.kind, state.live, state.newest = 'lock', state.live + 1, entry.id
  if state.due and entry.deadline < state.due then
    state.stale = math.max(state.stale or 0, state.due)
  end
  state.due = math.min(state.due or entry.deadline, entry.deadline)
  state.horizon = math.max(state.horizon, entry.deadline)
  state.shortest = math.min(state.shortest or take.lease, take.lease)
  state.held, state.owner, state.token = entry.count, entry.owner, token
  return state, entry
end

-- The state as text, and thin if it can be. `idle` means that the hash holds nothing else.
local function deflate(state, idle)
  if idle then
    return '{"dlock":1,"last":"' .. state.last .. '"}'
  end
  local taken = state.held or state.readers or state.lingering
  if state.nap and state.kind == 'lock' and not taken then
    local thin = '{"dlock":1,"last":"%s","nap":%.0f,"rest":%s}'
    return string.format(thin, state.last, state.nap, cjson.encode(state))
  end
  return cjson.encode(state)
end
