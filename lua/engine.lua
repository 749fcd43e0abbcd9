-- The queued synchronizer: the life of an entry, which is one request for the name.
--
--   aside <-> wait      aside: known, but in no list; it is new, or was not listening at its turn
--      \      /
--        hold  -> done  done: a receipt, which answers a resent request
--
-- Any of them is `gone` once deleted. What may be held is left to the policy:
--
--   admits(entry)         could it hold now, were it first in line?
--   change(entry, holds)  count holds that are taken (above 0) or given back (below 0)
--   status()              optional: the figures for a `status` request
--   reenters(entry)       optional: may it pass the queue, and with which token if not a new one?
--   replaces(entry)       optional: a hold that ends when it is granted
--   attachment(entry)     optional: bytes that the reply to a holder's acquire carries
--   refuses(entry)        optional: why a new entry may not even wait
--   vacant()              optional: is there room that a dead waiter could keep from others?
--   spare(head)           optional: is there room for a smaller request than the head's?
--   next(head)            optional: whom to serve next, if not the head
--   gave_up(entry)        optional: a waiter has left, or expired
--   begin(), finish()     optional: run before and after everything else
--   queue                 optional: stands in for `queue`, to serve waiters in another order
--   format                optional: the stored format that its names need, if above 1
--   naps                  optional: true if a grant that passes the head leaves it no room
--   frees(holds)          for conditions: would the name be free without these holds?
--
-- luacheck: globals request store state now number queue mail owners policy owed STARVING
-- luacheck: globals outlasts
-- luacheck: ignore 241/engine

if state.kind ~= policy.kind then
  if state.live > 0 or (state.keep or 0) > now then
    return '!kind ' .. state.kind
  end
  local common = { dlock = 1, id = 1, last = 1, live = 1, length = 1, horizon = 1, receipts = 1 }
  for field in pairs(state) do
    state[field] = common[field] and state[field]
  end
  state.kind, state.due, state.dlock = policy.kind, state.kind and now, policy.format or 1
end

if policy.begin then
  policy.begin()
end
if state.nap and state.nap <= now then
  state.nap = nil
end

local waiters = policy.queue or queue
local engine = { waiters = waiters }
local removed = false
local server = ARGV[3] -- differs after a restart or a failover; empty if the client cannot tell

-- Until `stale`, a waiter may have been told too late a time for its expiry check.
local function warn(waiter)
  if waiter and (state.stale or 0) > now then
    mail.tell(waiter)
  end
end

local function step_out(entry)
  local was_warned = policy.queue or state.head == entry.id
  waiters.unlink(entry)
  warn(was_warned and state.stale and waiters.head())
end

-- `due` is no later than any deadline. Waiters call then, so each expiry is acted on in time.
function engine.set_deadline(entry, deadline)
  local others = state.live > (entry.role == 'done' and 0 or 1) -- who may have been told of `due`
  if others and state.due and deadline < state.due and not state.cursor then
    state.stale = math.max(state.stale or 0, state.due)
    warn(waiters.head())
  end
  entry.deadline = deadline
  state.due = math.min(state.due or deadline, deadline)
  state.horizon = math.max(state.horizon, deadline)
  store.put(entry)
end

function engine.renew(entry, lease)
  if entry.role ~= 'done' and not entry.lingers then
    entry.server = entry.server and server
    engine.set_deadline(entry, math.max(entry.deadline or 0, now + lease))
  end
end

-- The stamp tells this stay in Redis from an earlier one under the same id, whose grant may still
-- be on its way to the client.
function engine.create()
  local entry = request.entry
  entry.id, entry.role, entry.since, entry.seq = request.id, 'aside', now, request.seq
  entry.stamp = number()
  entry.ticket = request.ticket or entry.stamp
  state.live = state.live + 1
  state.shortest = math.min(state.shortest or request.lease, request.lease)
  return entry
end

-- Moves a waiter from a condition's list to the tail of the queue.
function engine.transfer(entry)
  queue.unlink(entry)
  entry.list, entry.ticket = nil, number()
  queue.insert(entry)
  warn(entry)
end

function engine.holds(entry)
  return entry.count - (entry.taken or 0)
end

function engine.remove(entry)
  if entry.role == 'hold' then
    policy.change(entry, -engine.holds(entry))
    if entry.named then
      owners.remove(entry)
    end
  elseif entry.role == 'wait' then
    step_out(entry)
    if policy.gave_up then
      policy.gave_up(entry)
    end
  end
  if entry.role ~= 'done' then
    state.live = state.live - 1
  end
  entry.role, removed = 'gone', true
  store.delete(entry)
end

-- A long lease that has been given up must not keep the key for those that are left.
function engine.trim()
  if removed and state.live > 0 and outlasts() then
    state.horizon = store.latest_deadline() or state.horizon
  end
end

-- The hold stays until the deadline, but as nobody's: its former owner waits like anyone else.
function engine.linger(entry, deadline)
  if not entry.lingers then
    if entry.named then
      owners.remove(entry)
    end
    policy.change(entry, -engine.holds(entry))
    entry.lingers, entry.named = true, nil
    policy.change(entry, engine.holds(entry))
    engine.set_deadline(entry, deadline)
  end
end

-- Receipts expire in batches, or a stream of them would keep the sweep going.
function engine.keep_receipt(receipt, lease)
  receipt.role = 'done'
  engine.set_deadline(receipt, now + lease + -now % math.ceil(lease / 4))
  state.receipts = math.max(state.receipts or 0, receipt.deadline)
end

-- A hold that no longer counts leaves a receipt, so that its client can tell this from a loss.
function engine.recount(entry, count, taken)
  local holds = count - (taken or 0)
  if holds > 0 then
    policy.change(entry, holds - engine.holds(entry))
    entry.count, entry.taken = count, taken
    store.put(entry)
  else
    engine.remove(entry)
    engine.keep_receipt(entry, request.lease)
  end
end

-- A named owner's holds on a reentrant lock are one grant. One that is not renewed lasts as long as
-- any of them, whereas one that should have been has a dead client.
local function inherit_deadline(entry)
  for _, other in ipairs(policy.reenters and owners.holds(entry.owner, entry.mode) or {}) do
    if other.deadline > entry.deadline then
      engine.set_deadline(entry, other.deadline)
    end
  end
end

-- The entry, unless it is missing, broken or expired, in which case it is removed.
function engine.find(id)
  local entry = store.get(id)
  if not (entry and entry.deadline) then
    return nil
  end
  if entry.deadline <= now and entry.named and entry.role == 'hold' and not entry.renewed then
    inherit_deadline(entry)
  end
  local held = state.revoked and entry.role == 'hold'
  if held and tonumber(entry.token) <= tonumber(state.revoked) then
    mail.tell(entry)
  elseif entry.deadline > now then
    return entry
  end
  engine.remove(entry)
end

-- Once `due` has come, goes through the hash a page per call, to remove what has expired.
function engine.sweep()
  if not state.cursor then
    if not state.due or state.due > now then
      return
    end
    state.due = nil
  end
  if state.newest then
    engine.find(state.newest) -- a dead holder need not wait for its page
  end
  local ids, cursor = store.scan(state.cursor)
  state.cursor = '0'
  for _, id in ipairs(ids) do
    local entry = engine.find(id)
    if entry then
      state.due = math.min(state.due or entry.deadline, entry.deadline)
    end
  end
  state.cursor, state.revoked = cursor, cursor and state.revoked
  store.put(state)
end

local function reenters(entry)
  if policy.reenters then
    return policy.reenters(entry)
  end
end

-- A named owner's hold that only an earlier server has heard of may have been released since, and
-- others may have had higher tokens. So its token is not used again.
local function token_to_share(entry, token)
  if not entry.named or server == '' then
    return token
  end
  local highest, known = token, false
  for _, other in ipairs(owners.holds(entry.owner, entry.mode)) do
    known = known or other.server == server or (other.server or '') == ''
    highest = tonumber(other.token) > tonumber(highest) and other.token or highest
  end
  return known and highest
end

-- The entry keeps its deadline, so a waiter knows how long it holds without having to ask.
local function grant(entry)
  if entry.role == 'wait' then
    step_out(entry)
  end
  local replaced = policy.replaces and policy.replaces(entry)
  local again, token = reenters(entry)
  token = again and token and token_to_share(entry, token)
  entry.role, entry.token, entry.since = 'hold', token or number(), now
  state.newest = entry.id
  policy.change(entry, entry.count)
  if entry.named then
    entry.server = server
    owners.add(entry)
  end
  store.put(entry)
  if replaced then
    engine.recount(replaced, replaced.count, replaced.count)
    mail.tell(replaced)
  end
end

local function may_enter(entry)
  if reenters(entry) then
    return true
  end
  if not policy.admits(entry) then
    return false
  end
  local head = waiters.head()
  return not head or not waiters.earlier(head, entry) or not (entry.fair or owed(head))
end

-- A waiter's own try: it enters if it may, or else is in its place if it is willing to wait.
function engine.attempt(entry, willing)
  if entry.role ~= 'wait' and entry.role ~= 'aside' then
    return
  end
  if state.woken == entry.id then
    state.woken = nil
  end
  if not entry.list and may_enter(entry) then
    -- Waking the head for each turn of a client that keeps taking the lock back would cost more
    -- than the turns themselves. It is on its way here, and will be told when to ask again.
    if state.woken and policy.naps and mail.is_callers(state.newest or '') then
      state.nap = queue.head().since + STARVING
    end
    grant(entry)
  elseif not willing then
    engine.remove(entry)
  elseif entry.role == 'aside' then
    waiters.insert(entry)
  end
end

-- Nobody is told when a waiter dies. So while the head keeps others from room that there is,
-- clients with waiters check on it often. The nearest who could enter is told to start.
local function watch(head, watched)
  state.watched = head.id
  local waiter = head
  for _ = 1, watched == head.id and 0 or 10 do
    waiter = waiter.next and store.get(waiter.next)
    if not waiter then
      return
    elseif policy.admits(waiter) and mail.listening(waiter) then
      store.put(state)
      return mail.tell(waiter)
    end
  end
end

-- Serves the queue: hands over to the heads that are owed it, or wakes a nonfair one to compete.
function engine.advance()
  local watched = state.watched
  state.watched = nil
  while waiters.head() and store.step() do
    local head = engine.find(waiters.head().id)
    if head then
      head = policy.next and policy.next(head) or head
      -- A dead head is passed over when it could be served, or has to pass on a warning.
      local needed = policy.vacant and (policy.vacant() or (state.stale or 0) > now)
      if needed and not mail.listening(head) then
        step_out(head)
      elseif not (policy.admits(head) or reenters(head)) then
        return head.next and policy.spare and policy.spare(head) and watch(head, watched)
      elseif owed(head) then
        grant(head)
        mail.tell(head)
      else
        if state.woken ~= head.id and not state.nap then
          state.woken = head.id
          store.put(state)
          mail.tell(head)
        end
        return
      end
    end
  end
end
