-- Shares permits among keys, for a gate's waiters and a job queue's jobs alike. Such an item has a
-- `key`, a `priority` and a `ticket`.
--
-- A key has a line for each priority. One with items waiting is in the list TURNS if it may run, or
-- else in FULL. The first key in TURNS starts `weight` items, and then goes to the back.
-- luacheck: globals request store state now queue mail index limits FOREVER
-- luacheck: ignore 241/scheduler

local TURNS, FULL = 'turns', 'full'
local FORMAT = 2 -- so that a client that would not know the records stays away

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

-- Puts a key in the list and the set where it belongs, after any change to it.
local function refile(key)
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

function scheduler.review(name)
  refile(key_of(name))
end

-- Makes a change to the limits. If that may have left keys in FULL with room, all are looked at.
function scheduler.change_limits(change)
  local before = limits.get('per_key')
  change()
  if limits.get('per_key') > before and store.get(FULL) then
    state.recheck = store.get(FULL).length
  end
  store.put(state)
end

-- A handle's limits apply from when it asks for a permit.
local function take_limits()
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

-- What both kinds' policies start from. An idle name may change between the two, since limits can
-- be stored before it is known which it will be.
function scheduler.policy(kind)
  if state.dlock == FORMAT and state.live == 0 and not state.busy then
    state.kind = kind
  end
  return { kind = kind, format = FORMAT, begin = take_limits, vacant = function() return true end }
end

local rechecks = 40 -- what is left of this call's allowance for them

-- The key whose turn it is. Keys that a change of `per_key` has left in the wrong list move here.
local function next_key()
  while state.recheck and rechecks > 0 do
    local key = queue.head(FULL)
    state.recheck, rechecks = key and state.recheck > 1 and state.recheck - 1 or nil, rechecks - 1
    store.put(state)
    if key then
      leave_list(key)
      refile(key)
    end
  end
  local key = queue.head(TURNS)
  while key and not has_room(key) and store.step() do
    refile(key)
    key = queue.head(TURNS)
  end
  return key
end

local function first_of(key)
  return key and queue.head(line(key, key.top))
end

-- The item whose turn it is, if any key that has one may run. It may use up steps.
function scheduler.next()
  return first_of(next_key())
end

-- That one, or else any that waits.
function scheduler.head()
  return scheduler.next() or first_of(queue.head(FULL))
end

local function has_permit(item)
  return (state.running or 0) < limits.get('permits') and has_room(key_of(item.key))
end

-- Whether the limits let it start, were it its turn.
function scheduler.admits(item)
  return has_permit(item) and not limits.opens_at()
end

function scheduler.length(item)
  return key_of(item.key).waiting
end

-- How many in its key's lines have at least its priority.
function scheduler.place(item)
  local key, place = key_of(item.key), 0
  for priority = item.priority or 0, key.top do
    place = place + (store.get(line(key, priority)) or { length = 0 }).length
  end
  return place
end

-- When the longest waiting of a key's items came, if it has any.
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

-- `join` puts it in a line; by default where its ticket belongs.
function scheduler.insert(item, join)
  local key = key_of(item.key)
  join = join or queue.insert
  join(item, line(key, item.priority or 0))
  if item.role == 'wait' then
    key.top = math.max(key.top, item.priority or 0)
    count(key, 'waiting', 1)
    refile(key)
  end
end

function scheduler.unlink(item)
  local key = key_of(item.key)
  queue.unlink(item, line(key, item.priority or 0))
  while key.top > 0 and not store.get(line(key, key.top)) do
    key.top = key.top - 1
  end
  count(key, 'waiting', -1)
  refile(key)
end

-- Counts a permit that is taken (1) or returned (-1).
function scheduler.occupy(item, by)
  local key = key_of(item.key)
  count(key, 'running', by)
  refile(key)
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
  refile(key)
end

-- Redis has no timers. So while only the rate holds an item back, `waiter` is told to ask when.
local function set_alarm(waiter)
  local item = scheduler.next()
  local alarm = waiter and item and has_permit(item) and limits.opens_at() or nil
  if alarm and (state.alarmed ~= waiter.id or alarm < state.alarm) and waiter.id ~= request.id then
    mail.tell(waiter)
  end
  if alarm ~= state.alarm or (alarm and state.alarmed ~= waiter.id) then
    state.alarm, state.alarmed = alarm, alarm and waiter.id
    store.put(state)
  end
end

-- `waiter` is the next to be served, and `lasting` says that the name has data to keep.
function scheduler.finish(waiter, lasting)
  set_alarm(waiter)
  store.unfinished = store.unfinished or state.recheck ~= nil
  local needed = math.max(state.logged or 0, state.receipts or 0)
  state.keep = (lasting or state.stored or state.configured) and FOREVER
    or needed > now and math.max(needed, now + request.lease) or nil
end
