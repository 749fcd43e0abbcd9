-- Shares permits among keys. An *item* is what waits for a permit: a gate's waiter, or a job. It
-- has a `key`, a `priority` and a `ticket`.
--
-- A key that has items has the record `key:<name>`, with how many are `running` and `waiting`. Its
-- waiting items stand in one *line* for each priority, and `top` is the highest of those
-- priorities.
--
-- The keys themselves stand in two lists, and `among` says in which. A key with waiting items is in
-- TURNS if its own limit lets it run another, and in FULL if not. The first key in TURNS starts as
-- many items as its weight, which `started` counts, and then goes to the back.

local now = require('call').now
local hash = require('hash')
local index = require('index')
local limits = require('limits')
local mail = require('mail')
local queue = require('queue')
local request = require('request')
local store = require('store')

local TURNS, FULL = 'turns', 'full'
local FORMAT = 2 -- the stored format, which keeps out clients that would not know these records

local state = hash.state

local scheduler = {}

store.index = index

local function key_of(name)
  local id = 'key:' .. name
  return store.get(id) or { id = id, name = name, running = 0, waiting = 0, top = 0 }
end

local function line(key, priority)
  return string.format('line:%.0f:%s', priority, key.name)
end

local function has_room(key)
  return key.running < limits.of_key(key.name)
end

local function leave_list(key)
  if key.among then
    queue.unlink(key, key.among)
    key.among, key.started = nil, nil
  end
end

-- Stores a key after any change, and puts it in the right list. `busy` is the set of all keys that
-- have items.
local function update_key(key)
  local list = key.waiting > 0 and (has_room(key) and TURNS or FULL) or nil
  if list ~= key.among then
    leave_list(key)
    if list then
      key.among = list
      queue.append(key, list)
    end
  end
  if key.waiting + key.running > 0 then
    index.add('busy', key)
    store.put(key)
  else
    index.remove('busy', key)
    store.delete(key)
  end
end

-- Call this when the limits of one key have changed.
function scheduler.review(name)
  update_key(key_of(name))
end

-- Runs `change`, which changes the limits. A higher `per_key` may give room to any key in FULL, so
-- `state.recheck` then counts the keys there that have still to be looked at.
function scheduler.change_limits(change)
  local before = limits.get('per_key')
  change()
  if limits.get('per_key') > before and store.get(FULL) then
    state.recheck = store.get(FULL).length
  end
  store.put(state)
end

-- A handle's limits apply from when it asks for a permit.
local function apply_given_limits()
  local given = request.entry and request.entry.limits
  if not given then
    return
  end
  request.entry.limits = nil -- or each entry would store them
  for _, name in ipairs(limits.NAMES) do
    if not state.given or state.given[name] ~= given[name] then
      return scheduler.change_limits(function() state.given = given end)
    end
  end
end

-- The part of a policy that gates and job queues have in common. An idle name may change from one
-- of these kinds to the other, since limits can be stored before it is known which it will be.
function scheduler.policy(kind)
  if state.dlock == FORMAT and state.live == 0 and not state.busy then
    state.kind = kind
  end
  return {
    kind = kind,
    format = FORMAT,
    begin = apply_given_limits,
    skips_dead = function() return true end,
  }
end

local rechecks_left = 40 -- how many more keys in FULL this call may look at

-- The key whose turn it is. First moves keys that a change of `per_key` has left in the wrong list.
local function next_key()
  while state.recheck and rechecks_left > 0 do
    local key = queue.head(FULL)
    state.recheck = key and state.recheck > 1 and state.recheck - 1 or nil
    rechecks_left = rechecks_left - 1
    store.put(state)
    if key then
      leave_list(key)
      update_key(key)
    end
  end
  local key = queue.head(TURNS)
  while key and not has_room(key) and store.step() do
    update_key(key)
    key = queue.head(TURNS)
  end
  return key
end

local function first_of(key)
  return key and queue.head(line(key, key.top))
end

-- The item whose turn it is, or nil if no key with waiting items may run. This may use up steps.
function scheduler.next()
  return first_of(next_key())
end

-- The item whose turn it is, or else any item that waits.
function scheduler.head()
  return scheduler.next() or first_of(queue.head(FULL))
end

local function has_permit(item)
  return (state.running or 0) < limits.get('permits') and has_room(key_of(item.key))
end

-- Whether the limits would let the item start, if it were the item's turn.
function scheduler.admits(item)
  return has_permit(item) and not limits.next_start()
end

-- How many items wait under this item's key.
function scheduler.length(item)
  return key_of(item.key).waiting
end

-- How many items wait under this item's key with at least its priority.
function scheduler.place(item)
  local key, place = key_of(item.key), 0
  for priority = item.priority or 0, key.top do
    place = place + (store.get(line(key, priority)) or { length = 0 }).length
  end
  return place
end

-- When the key's longest-waiting item arrived, or nil if none waits.
function scheduler.oldest(key)
  local since
  for priority = 0, key.top do
    local first = queue.head(line(key, priority))
    since = first and math.min(since or now, math.floor(first.ticket / 1000)) or since
  end
  return since
end

local function count(key, field, by)
  key[field], state[field] = key[field] + by, (state[field] or 0) + by
end

-- Makes the item wait. `join` is the function of queue.lua that puts it in its line.
function scheduler.insert(item, join)
  local key = key_of(item.key)
  join = join or queue.insert
  join(item, line(key, item.priority or 0))
  if item.role == 'wait' then
    key.top = math.max(key.top, item.priority or 0)
    count(key, 'waiting', 1)
    update_key(key)
  end
end

function scheduler.unlink(item)
  local key = key_of(item.key)
  queue.unlink(item, line(key, item.priority or 0))
  while key.top > 0 and not store.get(line(key, key.top)) do
    key.top = key.top - 1
  end
  count(key, 'waiting', -1)
  update_key(key)
end

-- Counts a permit that is taken (1) or returned (-1).
function scheduler.occupy(item, by)
  local key = key_of(item.key)
  count(key, 'running', by)
  update_key(key)
end

-- Counts a start against the rate, and against its key's turn.
function scheduler.start(item)
  local key = key_of(item.key)
  limits.count_start()
  if key.among == TURNS then
    key.started = (key.started or 0) + 1
    if key.started >= select(2, limits.of_key(key.name)) then
      leave_list(key)
    end
  end
  count(key, 'running', 1)
  update_key(key)
end

-- Redis has no timers. So while only the rate holds an item back, `state.alarm` is the time of the
-- next start, and replies ask for a call then. `waiter` is woken so that its client gets such a
-- reply, and `state.alarmed` is its id, which saves waking it twice.
local function set_alarm(waiter)
  local item = scheduler.next()
  local alarm = waiter and item and has_permit(item) and limits.next_start() or nil
  if alarm and (state.alarmed ~= waiter.id or alarm < state.alarm) and waiter.id ~= request.id then
    mail.tell(waiter)
  end
  if alarm ~= state.alarm or (alarm and state.alarmed ~= waiter.id) then
    state.alarm, state.alarmed = alarm, alarm and waiter.id
    store.put(state)
  end
end

-- Ends the call. `waiter` is the next to be served. A name with jobs or stored limits is kept for
-- ever, and any other for as long as its recent starts and its receipts count.
function scheduler.finish(waiter, has_jobs)
  set_alarm(waiter)
  store.unfinished = store.unfinished or state.recheck ~= nil
  local needed = math.max(state.logged or 0, state.receipts or 0)
  state.keep = (has_jobs or state.stored or state.configured) and hash.FOREVER
    or needed > now and math.max(needed, now + request.lease) or nil
end

return scheduler
