-- Reads and writes the name's hash. Each field but a job's payload is a JSON record, whose `id` is
-- the field's name. The record `state` describes the name as a whole, and these of its fields
-- belong here:
--
--   dlock     the stored format
--   last      the latest number of the one sequence that gives tokens, tickets and stamps
--   horizon   the latest deadline of any record, which the key must outlive
--   shortest  the shortest lease that has been used since the name was last idle
--   keep      if a policy sets it, the time until which the name is in use even without entries

local call = require('call')
local request = require('request')
local state_text = require('state_text')

local NEWEST_FORMAT = 2
local FOREVER = 9e13 -- as `state.keep`
local BATCH = 1000 -- arguments in one command; even, so that a field stays with its value

local key, now = call.key, call.now

-- Turns a thin lock's state (see thin.lua) into the engine's. Returns that, and the holder's entry
-- if the lock is held. The fields are those that the engine would have set in granting it.
local function inflate(thin)
  local state = thin.rest or { dlock = 1, id = 'state', live = 0, length = 0, horizon = 0 }
  local acquire, token = thin.thin, thin.last
  state.last = token
  if not acquire then
    return state
  end
  local entry = acquire.entry
  entry.id, entry.seq, entry.role = acquire.id, acquire.seq, 'hold'
  entry.stamp, entry.ticket, entry.token = token, token, token
  entry.since = math.floor(token / 1000)
  entry.deadline = entry.since + acquire.lease
  state.kind, state.live, state.newest = 'lock', state.live + 1, entry.id
  if state.due and entry.deadline < state.due then
    state.stale = math.max(state.stale or 0, state.due)
  end
  state.due = math.min(state.due or entry.deadline, entry.deadline)
  state.horizon = math.max(state.horizon, entry.deadline)
  state.shortest = math.min(state.shortest or acquire.lease, acquire.lease)
  state.held, state.owner, state.token = entry.count, entry.owner, token
  return state, entry
end

local state, thin_holder, refusal
if state_text then
  local is_json
  is_json, state = pcall(cjson.decode, state_text)
  if not (is_json and type(state) == 'table' and type(state.dlock) == 'number') then
    refusal = '!foreign'
  elseif state.dlock > NEWEST_FORMAT then
    refusal = '!format'
  elseif not state.id then
    state, thin_holder = inflate(state)
  end
elseif redis.call('EXISTS', key) == 1 then
  refusal = '!foreign'
else
  state = inflate({ last = '0' })
end

-- The state as text, in a thin form if it has one. `is_idle` says that there is no other record.
local function deflate(is_idle)
  if is_idle then
    return '{"dlock":1,"last":"' .. state.last .. '"}'
  end
  local is_free = not (state.held or state.readers or state.lingering)
  if state.nap and state.kind == 'lock' and is_free then
    local form = '{"dlock":1,"last":"%s","nap":%.0f,"rest":%s}'
    return string.format(form, state.last, state.nap, cjson.encode(state))
  end
  return cjson.encode(state)
end

-- A number above all earlier ones. It follows the clock, so that this holds even after the key was
-- lost. It is text, because cjson rounds to 14 digits. Here and elsewhere, numbers are formatted as
-- floats, because integers overflow on 32-bit servers.
local function next_number()
  local last = tonumber(state.last)
  state.last = call.micros > last and call.micros_text or string.format('%.0f', last + 1)
  return state.last
end

local function read(id)
  local text = state_text and redis.call('HGET', key, id)
  return text and cjson.decode(text) or nil
end

-- Whether the key is set to stay much longer than the shortest lease on it calls for.
local function has_distant_horizon()
  return state.shortest and state.horizon > now + 2 * state.shortest
end

-- Runs HSET or HDEL with any number of arguments. Lua's `unpack` fails at about 8,000.
local function call_in_batches(command, arguments)
  for first = 1, #arguments, BATCH do
    redis.call(command, key, unpack(arguments, first, math.min(first + BATCH - 1, #arguments)))
  end
end

-- Writes the state and the records, and makes the key outlive them all. The key also stays until
-- the clock is a lease past its last number, so that numbers go on rising if the clock steps back.
-- A shortcut may give a record that is already encoded, as its `id` and its `json`.
local function write(records, is_idle)
  local fields = { 'state', deflate(is_idle) }
  for i, record in ipairs(records) do
    fields[2 * i + 1], fields[2 * i + 2] = record.id, record.json or cjson.encode(record)
  end
  call_in_batches('HSET', fields)
  if state.keep == FOREVER and type(redis.pcall('PERSIST', key)) == 'number' then
    return -- without an expiry, no volatile-* policy can evict the key
  end
  local since = math.max(now, math.floor(state.last / 1000))
  local expiry = math.max(state.horizon, state.keep or since + (state.shortest or request.lease))
  redis.call('PEXPIREAT', key, string.format('%.0f', expiry))
end

return {
  refusal = refusal, -- the reply, if these scripts cannot use the key; nothing else is valid then
  state = state,
  thin_holder = thin_holder, -- the entry of a thin lock's holder, which has no field of its own yet
  FOREVER = FOREVER,
  inflate = inflate,
  next_number = next_number,
  read = read,
  write = write,
  call_in_batches = call_in_batches,
  has_distant_horizon = has_distant_horizon,
}
