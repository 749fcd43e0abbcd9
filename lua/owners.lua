-- Finds the holds of a named owner. An entry is `named` if the user chose its owner's name, and
-- then any client may act for that owner. The record `owner:<mode>:<owner>` lists the entries in
-- `holds`.

local store = require('store')

local owners = {}

local latest_deadlines = {} -- by the id of the owner's record

local function record_of(owner, mode)
  local id = 'owner:' .. mode .. ':' .. owner
  return store.get(id) or { id = id, holds = {} }
end

-- The entries by which the owner holds, oldest first.
function owners.holds(owner, mode)
  local entries = {}
  for i, id in ipairs(record_of(owner, mode).holds) do
    entries[i] = store.get(id)
  end
  return entries
end

-- The latest deadline of the owner's holds, as it was when this call first asked. One call may ask
-- for each of thousands of holds, and must not go through them all each time.
function owners.latest_deadline(owner, mode)
  local id = record_of(owner, mode).id
  if not latest_deadlines[id] then
    latest_deadlines[id] = 0
    for _, entry in ipairs(owners.holds(owner, mode)) do
      latest_deadlines[id] = math.max(latest_deadlines[id], entry.deadline)
    end
  end
  return latest_deadlines[id]
end

function owners.add(entry)
  local record = record_of(entry.owner, entry.mode)
  table.insert(record.holds, entry.id)
  store.put(record)
end

function owners.remove(entry)
  local record = record_of(entry.owner, entry.mode)
  for i, id in ipairs(record.holds) do
    if id == entry.id then
      table.remove(record.holds, i)
      break
    end
  end
  if #record.holds > 0 then
    store.put(record)
  else
    store.delete(record)
  end
end

return owners
