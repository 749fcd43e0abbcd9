-- The shortcut for a mutex that nobody else wants, like a JVM's thin lock. The hash then has just
-- one field: the last token and, while it is held, the request that took it. The key's expiry is
-- the deadline. Anything else inflates this to ordinary records, and an idle name deflates again.
-- luacheck: ignore 211/key 211/text 211/IDLE 211/inflate

local IDLE = '{"dlock":1,"last":"%s"}'

local key = KEYS[1]
local text = redis.call('HGET', key, 'state')

do
  local op, id, lease = string.match(ARGV[1], '^{"thin":"(%a+)","id":"([^"]+)","lease":(%d+)')
  if op == 'take' then
    local last = text and string.match(text, '^{"dlock":1,"last":"(%d+)"}$')
    if last or not (text or redis.call('EXISTS', key) == 1) then
      local clock = redis.call('TIME')
      local token = clock[1] .. string.sub('00000' .. clock[2], -6)
      if not last or tonumber(token) > tonumber(last) then
        local held = '{"dlock":1,"last":"' .. token .. '","thin":' .. ARGV[1] .. '}'
        redis.call('HSET', key, 'state', held)
        redis.call('PEXPIRE', key, lease)
        return '-1 0 \n' .. id .. ' hold ' .. token .. ' ' .. token .. ' ' .. token .. ' 0 0'
      end
    end
  elseif op == 'free' and text then
    local last, holder =
      string.match(text, '^{"dlock":1,"last":"(%d+)","thin":{"thin":"take","id":"([^"]+)"')
    if holder == id then
      redis.call('PEXPIRE', key, lease) -- first, so that a full Redis lets the HSET through
      redis.call('HSET', key, 'state', string.format(IDLE, last))
      return '-1 0 \n' .. id .. ' left 0 0 0 0 0'
    end
  end
end

-- Fills in the state. Returns the holder's entry, if there is a holder.
local function inflate(state)
  state.id, state.live, state.length, state.horizon = 'state', 0, 0, 0
  local take, token = state.thin, state.last
  if take then
    local entry = take.entry
    entry.id, entry.seq, entry.role = take.id, take.seq, 'hold'
    entry.stamp, entry.ticket, entry.token = token, token, token
    entry.since = math.floor(token / 1000)
    entry.deadline = entry.since + take.lease
    state.thin, state.kind, state.live, state.newest = nil, 'lock', 1, entry.id
    state.due, state.horizon = entry.deadline, entry.deadline
    state.held, state.owner, state.token = entry.count, entry.owner, token
    return entry
  end
end
