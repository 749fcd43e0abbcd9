-- What every call starts from: the request, the time, the name's `state`, and its other records.
-- luacheck: globals key text inflate, ignore 211/request 211/now 211/number 211/read 211/write
-- luacheck: ignore 231/inflated

local FORMAT = 1

local request = cjson.decode(ARGV[1])
local clock = redis.call('TIME')
local micros = clock[1] * 1000000 + clock[2]
local now = math.floor(micros / 1000)

local state = { dlock = FORMAT, last = '0' }
if text then
  local readable
  readable, state = pcall(cjson.decode, text)
  if not (readable and type(state) == 'table' and type(state.dlock) == 'number') then
    return '!foreign'
  elseif state.dlock > FORMAT then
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
-- cjson rounds to 14 digits.
local function number()
  state.last = string.format('%d', math.max(tonumber(state.last) + 1, micros))
  return state.last
end

local function read(id)
  local record = text and redis.call('HGET', key, id)
  return record and cjson.decode(record) or nil
end

-- Writes the state as `summary`, and the records. The key outlasts them all. An idle name lingers
-- for a lease, so that its last number outlasts a step of the clock.
local function write(summary, records)
  local fields = { 'state', summary }
  for i, record in ipairs(records) do
    fields[2 * i + 1], fields[2 * i + 2] = record.id, cjson.encode(record)
  end
  redis.call('HSET', key, unpack(fields))
  local expiry = math.max(state.horizon, state.keep or now + request.lease)
  redis.call('PEXPIREAT', key, string.format('%d', expiry))
end
