-- Doubly linked lists of entries, in ticket order. The name's queue has its `head`, `tail` and
-- `length` in the state; any other list (`entry.list`) has them in a record of its own.
-- luacheck: globals store state now, ignore 241/queue

local queue = {}

local function list_of(entry)
  if not entry.list then
    return state
  end
  return store.get(entry.list) or { id = entry.list, length = 0 }
end

-- Makes `after` follow `before`. Either may be nil, for an end of the list.
local function join(list, before, after)
  if before then
    before.next = after and after.id
    store.put(before)
  else
    list.head, list.since, list.woken, list.nap = after and after.id, after and now, nil, nil
  end
  if after then
    after.prev = before and before.id
    store.put(after)
  else
    list.tail = before and before.id
  end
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
  local link = queue.earlier(entry, near) and 'prev' or 'next'
  while store.step() do
    local far = near[link] and store.get(near[link])
    if link == 'prev' and not (far and queue.earlier(entry, far)) then
      return true, far, near
    elseif link == 'next' and (not far or queue.earlier(entry, far)) then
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
  join(list, before, entry)
  join(list, entry, after)
  entry.role, list.length = 'wait', list.length + 1
  store.put(list)
end

function queue.unlink(entry)
  local list = list_of(entry)
  join(list, entry.prev and store.get(entry.prev), entry.next and store.get(entry.next))
  if list.finger == entry.id then
    list.finger = entry.next
  end
  entry.role, entry.prev, entry.next, list.length = 'aside', nil, nil, list.length - 1
  store.put(entry)
  if entry.list and list.length == 0 then
    store.delete(list)
  else
    store.put(list)
  end
end
