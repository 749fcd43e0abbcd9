-- The engine's view of the hash: records are read on demand, and written back together.
-- Redis does not undo a failed script, so nothing is written before `store.commit`.

local key = require('call').key
local hash = require('hash')

local STEPS = 100 -- entries that one call may work through, so that no call stalls Redis

local state, thin_holder = hash.state, hash.thin_holder

local store = {
  steps = STEPS, -- how many are left
  unfinished = false, -- the steps ran out, so the client has to call again
  grows = false, -- the call adds something new, which a full Redis should refuse
  -- Where the hash may hold a million jobs, scheduler.lua sets this to the module index.lua. The
  -- records that have a deadline are then kept in its set `leased`, and only those are scanned.
  index = nil,
}

local records = { state = state } -- by id: all that this call has seen, or false if there is none
local changed = {} -- the ids to write or delete
local absent = {} -- the ids that the hash did not have when they were read
local raw_field -- the name and value from `store.put_bytes`
if thin_holder then
  records[thin_holder.id] = thin_holder
end

function store.get(id)
  local record = records[id]
  if record == nil then
    record = hash.read(id)
    records[id], absent[id] = record or false, not record
  end
  return record or nil
end

function store.put(record)
  if store.index and record.deadline then
    store.index.add('leased', record)
  end
  records[record.id], changed[record.id] = record, true
end

-- A record that came and went within this call, such as that of a failed try, is no change.
function store.delete(record)
  if store.index and record.deadline then
    store.index.remove('leased', record)
  end
  records[record.id], changed[record.id] = false, not absent[record.id] or nil
end

-- Stores a field that is not JSON. A call may do so once.
function store.put_bytes(id, value)
  raw_field = { id, value }
end

function store.get_bytes(id)
  return redis.call('HGET', key, id)
end

-- The ids of one page of records, and the cursor of the next page, if there is one. Records that
-- have no deadline may be left out.
function store.scan(cursor)
  if store.index then
    local page, next_cursor = store.index.scan('leased', cursor, math.ceil(STEPS / 2))
    for i, record in ipairs(page) do
      page[i] = record.id
    end
    return page, next_cursor
  end
  local page = redis.call('HSCAN', key, cursor or '0', 'COUNT', STEPS)
  local fields, ids = page[2], { thin_holder and thin_holder.id or nil }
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
  if redis.call('HLEN', key) > STEPS / 4 then
    return nil
  end
  local _, next_cursor = store.scan()
  if next_cursor then
    return nil
  end
  local latest = 0
  for _, record in pairs(records) do
    latest = math.max(latest, record and record.deadline or 0)
  end
  return latest
end

-- Takes one step from this call's allowance. Returns false if there was none left.
function store.step()
  store.steps = store.steps - 1
  store.unfinished = store.steps < 0
  return not store.unfinished
end

function store.commit()
  if next(changed) == nil then
    return
  end
  if thin_holder then
    changed[thin_holder.id] = true
  end
  if state.live == 0 then -- only receipts are left, and `receipts` is their latest deadline
    state.horizon, state.shortest = state.receipts or 0, nil
  end
  local written, deleted = {}, {}
  changed.state = nil
  for id in pairs(changed) do
    if records[id] then
      written[#written + 1] = records[id]
    else
      deleted[#deleted + 1] = id
    end
  end
  -- A full Redis judges a script by its first write: it refuses HSET, and lets HDEL and all that
  -- follows through. So a call that adds nothing new starts with HDEL, if only of no field.
  if raw_field then
    redis.call('HSET', key, raw_field[1], raw_field[2])
  end
  if #deleted > 0 then
    hash.call_in_batches('HDEL', deleted)
  elseif not store.grows then
    redis.call('HDEL', key, '')
  end
  local is_idle = state.live == 0 and not state.keep and #written == 0
    and redis.call('HLEN', key) <= 1
  hash.write(written, is_idle)
end

return store
