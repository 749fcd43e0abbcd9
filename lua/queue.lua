-- Lists of entries in the order of their tickets. The name's own queue keeps its `head`, `tail` and
-- `length` in the state. Any other list, such as a condition's, has a record of its own while it
-- has members. A function works on the list whose `id` it is given, or else on `entry.list`, or
-- else on the name's queue.

local state = require('hash').state
local links = require('links')
local store = require('store')

local queue = {}

local function list_of(id)
  return not id and state or store.get(id) or { id = id, length = 0 }
end

local function store_all(list, before, entry, after)
  store.put(list)
  store.put(entry)
  store.put(before or entry)
  store.put(after or entry)
end

function queue.is_ahead(entry, other)
  return tonumber(entry.ticket) < tonumber(other.ticket)
end

function queue.head(id)
  local head = list_of(id).head
  return head and store.get(head)
end

function queue.length()
  return state.length
end

-- The place in the queue of a waiter that has just joined it.
queue.place = queue.length

local function insert_between(list, before, entry, after)
  links.link(list, before, entry, after)
  store_all(list, before, entry, after)
end

function queue.append(entry, id)
  local list = list_of(id)
  insert_between(list, list.tail and store.get(list.tail), entry, nil)
end

function queue.prepend(entry, id)
  insert_between(list_of(id), nil, entry, queue.head(id))
end

-- Finds the place of an entry that comes back with an old ticket. Returns true and its neighbours,
-- or false if this call ran out of steps. Such entries come in runs, so each search starts at
-- `list.finger`, the member at which the last one ended.
local function search(list, entry)
  local near = store.get(list.finger or list.head)
  local direction = queue.is_ahead(entry, near) and 'prev' or 'next'
  while store.step() do
    local far = near[direction] and store.get(near[direction])
    if direction == 'prev' and not (far and queue.is_ahead(entry, far)) then
      return true, far, near
    elseif direction == 'next' and (not far or queue.is_ahead(entry, far)) then
      return true, near, far
    end
    near = far
  end
  list.finger = near.id
  store.put(list)
  return false
end

-- Puts the entry where its ticket belongs, which is the tail unless the entry is coming back. If
-- the steps run out, the entry stays aside, and the next call goes on with the search.
function queue.insert(entry, id)
  local list = list_of(id or entry.list)
  local before, after = list.tail and store.get(list.tail), nil
  if before and queue.is_ahead(entry, before) then
    local found
    found, before, after = search(list, entry)
    if not found then
      return
    end
    list.finger = entry.id
  end
  insert_between(list, before, entry, after)
end

function queue.unlink(entry, id)
  local list = list_of(id or entry.list)
  local before, after = entry.prev and store.get(entry.prev), entry.next and store.get(entry.next)
  links.unlink(list, before, entry, after)
  store_all(list, before, entry, after)
  if list ~= state and list.length == 0 then
    store.delete(list)
  end
end

return queue
