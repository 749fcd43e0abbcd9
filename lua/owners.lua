-- Finds the holds of a named owner. An entry is `named` if the user chose its owner's name, and
-- then any client may act for that owner. The record `owner:<mode>:<owner>` lists the entries in
-- `holds`.

local store = require('store')

local owners = {}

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
