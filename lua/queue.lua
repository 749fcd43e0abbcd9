-- Doubly linked lists of entries, in ticket order. The name's queue has its `head`, `tail` and
-- `length` in the state; any other list (`entry.list`) has them in a record of its own.
-- luacheck: globals store state link unlink, ignore 241/queue

local queue = {}

local function list_of(entry)
  if not entry.list then
    return state
  end
  return store.get(entry.list) or { id = entry.list, length = 0 }
end

local function put(list, before, entry, after)
  store.put(list)
  store.put(entry)
  store.put(before or entry)
  store.put(after or entry)
end

function queue.earlier(entry, other)
  return tonumber(entry.ticket) < tonumber(other.ticket)
end

function queue.head()
  return state.head and store.get(state.head)
end

-- The neighbours of an entry that comes back with an old ticket. Such entries come in runs, so
-- the search starts where the last one ended. False if this call ran out of steps.
local function search(list, entry)
  local near = store.get(list.finger or list.head)
  local way = queue.earlier(entry, near) and 'prev' or 'next'
  while store.step() do
    local far = near[way] and store.get(near[way])
    if way == 'prev' and not (far and queue.earlier(entry, far)) then
      return true, far, near
    elseif way == 'next' and (not far or queue.earlier(entry, far)) then
      return true, near, far
    end
    near = far
  end
  list.finger = near.id
  store.put(list)
  return false
end

-- Puts the entry where its ticket belongs: at the tail, unless it is coming back.
function queue.insert(entry)
  local list = list_of(entry)
  local before, after = list.tail and store.get(list.tail), nil
  if before and queue.earlier(entry, before) then
    local found
    found, before, after = search(list, entry)
    if not found then
      return
    end
    list.finger = entry.id
  end
  link(list, before, entry, after)
  put(list, before, entry, after)
end

function queue.unlink(entry)
  local list = list_of(entry)
  local before, after = entry.prev and store.get(entry.prev), entry.next and store.get(entry.next)
  unlink(list, before, entry, after)
  put(list, before, entry, after)
  if entry.list and list.length == 0 then
    store.delete(list)
  end
end
