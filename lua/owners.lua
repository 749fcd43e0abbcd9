-- The holds of owners that users have named, by owner: any client may act for such an owner.
-- luacheck: globals store, ignore 241/owners

local owners = {}

local function index_of(owner, mode)
  local id = 'owner:' .. mode .. ':' .. owner
  return store.get(id) or { id = id, holds = {} }
end

-- The entries by which the owner holds, oldest first.
function owners.holds(owner, mode)
  local entries = {}
  for i, id in ipairs(index_of(owner, mode).holds) do
    entries[i] = store.get(id)
  end
  return entries
end

function owners.add(entry)
  local index = index_of(entry.owner, entry.mode)
  table.insert(index.holds, entry.id)
  store.put(index)
end

function owners.remove(entry)
  local index = index_of(entry.owner, entry.mode)
  for i, id in ipairs(index.holds) do
    if id == entry.id then
      table.remove(index.holds, i)
      break
    end
  end
  if #index.holds > 0 then
    store.put(index)
  else
    store.delete(index)
  end
end
