-- Doubly linked lists of entries, in ticket order. The name's queue has its `head`, `tail` and
-- `length` in the state; any other list has them in a record of its own. That list is the one
-- whose `id` is given, or else `entry.list`.
-- luacheck: globals store state link unlink, ignore 241/queue

local queue = {}

local function list_of(id)
  return not id and state or store.get(id) or { id = id, length = 0 }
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

function queue.head(id)
  local head = list_of(id).head
  return head and store.get(head)
end

function queue.length()
  return state.length
end

queue.place = queue.length -- of a newcomer

local function put_between(list, before, entry, after)
  link(list, before, entry, after)
  put(list, before, entry, after)
end

function queue.append(entry, id)
  local list = list_of(id)
  put_between(list, list.tail and store.get(list.tail), entry, nil)
end

function queue.prepend(entry, id)
  put_between(list_of(id), nil, entry, queue.head(id))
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
function queue.insert(entry, id)
  local list = list_of(id or entry.list)
  local before, after = list.tail and store.get(list.tail), nil
  if before and queue.earlier(entry, before) then
    local found
    found, before, after = search(list, entry)
    if not found then
      return
    end
    list.finger = entry.id
  end
  put_between(list, before, entry, after)
end

function queue.unlink(entry, id)
  local list = list_of(id or entry.list)
  local before, after = entry.prev and store.get(entry.prev), entry.next and store.get(entry.next)
  unlink(list, before, entry, after)
  put(list, before, entry, after)
  if list ~= state and list.length == 0 then
    store.delete(list)
  end
end
