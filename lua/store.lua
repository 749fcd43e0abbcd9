-- The name's hash, as JSON records that are read on demand and written back together.
-- Redis does not undo a failed script, so nothing is written before `store.commit`.
-- luacheck: globals key deflate state inflated read write, ignore 241/store

local STEPS = 100 -- entries that one call may work through, so that no call stalls Redis

local store = { steps = STEPS, unfinished = false, grows = false }
local records, changed, absent, bytes = { state = state }, {}, {}, nil
if inflated then
  records[inflated.id] = inflated
end

function store.get(id)
  local record = records[id]
  if record == nil then
    record = read(id)
    records[id], absent[id] = record or false, not record
  end
  return record or nil
end

-- With `store.index`, the records that have a deadline are kept in its set `leased`.
function store.put(record)
  if store.index and record.deadline then
    store.index.add('leased', record)
  end
  records[record.id], changed[record.id] = record, true
end

-- A record that came and went within this call, such as a failed try, is no change.
function store.delete(record)
  if store.index and record.deadline then
    store.index.remove('leased', record)
  end
  records[record.id], changed[record.id] = false, not absent[record.id] or nil
end

-- A field that is not a record. A call may put one.
function store.put_bytes(id, value)
  bytes = { id, value }
end

function store.get_bytes(id)
  return redis.call('HGET', key, id)
end

-- The ids of a page of the records, and the cursor of the next page, if there is one. It may leave
-- out those that have no deadline.
function store.scan(cursor)
  if store.index then
    local page, following = store.index.scan('leased', cursor, math.ceil(STEPS / 2))
    for i, record in ipairs(page) do
      page[i] = record.id
    end
    return page, following
  end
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

-- The latest deadline of all, or nil if there are too many records to look through.
function store.latest_deadline()
  if redis.call('HLEN', key) > STEPS / 4 or select(2, store.scan()) then
    return nil
  end
  local latest = 0
  for _, record in pairs(records) do
    latest = math.max(latest, record and record.deadline or 0)
  end
  return latest
end

-- Takes one step from this call's allowance. When none is left, the caller is asked to call again.
function store.step()
  store.steps = store.steps - 1
  store.unfinished = store.steps < 0
  return not store.unfinished
end

function store.commit()
  if next(changed) == nil then
    return
  end
  if inflated then
    changed[inflated.id] = true
  end
  if state.live == 0 then
    state.horizon, state.shortest = state.receipts or 0, nil
  end
  local kept, deletes = {}, {}
  changed.state = nil
  for id in pairs(changed) do
    if records[id] then
      kept[#kept + 1] = records[id]
    else
      deletes[#deletes + 1] = id
    end
  end
  -- A full Redis judges a script by its first write. HDEL passes, so only newcomers are refused.
  if bytes then -- first, so that a full Redis refuses them
    redis.call('HSET', key, bytes[1], bytes[2])
  end
  if #deletes > 0 or not store.grows then
    redis.call('HDEL', key, '', unpack(deletes))
  end
  local idle = state.live == 0 and not state.keep and #kept == 0 and redis.call('HLEN', key) <= 1
  write(deflate(state, idle), kept)
end
