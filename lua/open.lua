-- What every call starts from: the request, the time, the name's `state`, and its other records.
-- luacheck: globals key text inflate, ignore 211/request 211/now 211/number 211/read 211/write
-- luacheck: ignore 231/inflated 211/outlasts

local NEWEST = 2 -- the highest format that these scripts know
local FOREVER = 9e13 -- as `state.keep`

local request = cjson.decode(ARGV[1])
local clock = redis.call('TIME')
local micros = clock[1] * 1000000 + clock[2]
local now = math.floor(micros / 1000)

local state = { dlock = 1, last = '0' }
if text then
  local readable
  readable, state = pcall(cjson.decode, text)
  if not (readable and type(state) == 'table' and type(state.dlock) == 'number') then
    return '!foreign'
  elseif state.dlock > NEWEST then
    return '!format'
  end
elseif redis.call('EXISTS', key) == 1 then
  return '!foreign'
end

local inflated
if not state.id then
  state, inflated = inflate(state)
end

-- A number above all earlier ones, also after the key was lost. It is kept as text, because
-- cjson rounds to 14 digits. Numbers are formatted as floats: integers overflow on 32-bit servers.
local function number()
  state.last = string.format('%.0f', math.max(tonumber(state.last) + 1, micros))
  return state.last
end

local function read(id)
  local record = text and redis.call('HGET', key, id)
  return record and cjson.decode(record) or nil
end

-- Whether the key is to stay much longer than the shortest lease on it calls for.
local function outlasts()
  return state.shortest and state.horizon > now + 2 * state.shortest
end

-- Writes the state as `summary`, and the records. The key outlasts them all. It also stays until
-- the clock is a lease past its last number, so that numbers go on rising if the clock steps back.
local function write(summary, records)
  local fields = { 'state', summary }
  for i, record in ipairs(records) do
    fields[2 * i + 1], fields[2 * i + 2] = record.id, cjson.encode(record)
  end
  redis.call('HSET', key, unpack(fields))
  if state.keep == FOREVER and type(redis.pcall('PERSIST', key)) == 'number' then
    return -- no volatile-* policy can evict it now
  end
  local since = math.max(now, math.floor(state.last / 1000))
  local expiry = math.max(state.horizon, state.keep or since + (state.shortest or request.lease))
  redis.call('PEXPIREAT', key, string.format('%.0f', expiry))
end
