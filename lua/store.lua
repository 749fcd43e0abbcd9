-- The name's hash, as JSON records that are read on demand and written back together.
-- Redis does not undo a failed script, so nothing is written before `store.commit`.
-- luacheck: globals key text inflate deflate, ignore 211/request 211/now 211/state 241/store

local FORMAT = 1
local STEPS = 100 -- entries that one call may work through, so that no call stalls Redis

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

local store = { steps = STEPS, unfinished = false, grows = false }
local inflated
if not state.id then
  state, inflated = inflate(state)
end
local records, changed, absent = { state = state }, {}, {}
if inflated then
  records[inflated.id] = inflated
end

function store.get(id)
  local record = records[id]
  if record == nil then
    record = text and redis.call('HGET', key, id)
    record = record and cjson.decode(record)
    records[id], absent[id] = record or false, not record
  end
  return record or nil
end

function store.put(record)
  records[record.id], changed[record.id] = record, true
end

-- A record that came and went within this call, such as a failed try, is no change.
function store.delete(record)
  records[record.id], changed[record.id] = false, not absent[record.id] or nil
end

-- One page of the records, and the cursor of the next page, if there is one.
function store.scan(cursor)
  local page = redis.call('HSCAN', key, cursor or '0', 'COUNT', STEPS)
  local fields, ids = page[2], { inflated and inflated.id or nil }
  for i = 1, #fields, 2 do
    local id = fields[i]
    if records[id] == nil then
      records[id] = cjson.decode(fields[i + 1])
    end
    ids[#ids + 1] = id
  end
  return ids, page[1] ~= '0' and page[1] or nil
end

-- Takes one step from this call's allowance. When none is left, the caller is asked to call again.
function store.step()
  store.steps = store.steps - 1
  store.unfinished = store.steps < 0
  return not store.unfinished
end

-- A number above all earlier ones, also after the key was lost. It is kept as text, because
-- cjson rounds to 14 digits.
function store.number()
  state.last = string.format('%d', math.max(tonumber(state.last) + 1, micros))
  return state.last
end

function store.commit()
  if next(changed) == nil then
    return
  end
  if inflated then
    changed[inflated.id] = true
  end
  -- An idle name lingers for a lease, so that its last number outlasts a step of the clock.
  if state.live == 0 then
    state.horizon = state.receipts or 0
  end
  local expiry = math.max(state.horizon, state.keep or now + request.lease)

  local sets, deletes = { 'state', '' }, {}
  changed.state = nil
  for id in pairs(changed) do
    if records[id] then
      sets[#sets + 1] = id
      sets[#sets + 1] = cjson.encode(records[id])
    else
      deletes[#deletes + 1] = id
    end
  end
  -- A full Redis judges a script by its first write. HDEL passes, so only newcomers are refused.
  if #deletes > 0 or not store.grows then
    redis.call('HDEL', key, '', unpack(deletes))
  end
  local idle = state.live == 0 and not state.keep and #sets == 2 and redis.call('HLEN', key) <= 1
  sets[2] = deflate(state, idle)
  redis.call('HSET', key, unpack(sets))
  redis.call('PEXPIREAT', key, string.format('%d', expiry))
end
