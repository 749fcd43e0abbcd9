-- The queued synchronizer, on which every kind of lock is built. Its design is that of Java's
-- AbstractQueuedSynchronizer: this file does the queueing once, and a small *policy* for each kind
-- (see policies/) says who may hold.
--
-- THE STATE. A name is one Redis hash. Its record `state` has the three parts of a synchronizer:
--
--   the counter  `held`: how many holds or permits are out. Only the policy reads and changes it.
--   the owner    `owner` and `token`: who holds a lock, so that the owner can enter again.
--   the queue    `head`, `tail` and `length`: the waiters, first in, first out (see queue.lua).
--
-- ENTRIES. Each acquire makes an *entry*, a record under an id that its client chose. The entry has
-- an `owner`, the `count` of holds that it wants, a `deadline`, and a `role`:
--
--   aside <-> wait      wait:  it is in the queue, or in the list of a condition.
--      \      /         aside: it is in no list. It is new, or was not listening at its turn.
--        hold -> done   hold:  it has been granted.
--                       done:  it is only a *receipt*, which answers a request that is sent again.
--
-- A reply calls an entry `left` if that very request removed it, and `gone` if it was not there.
-- `state.live` counts the entries that are not receipts.
-- An entry gets three numbers from one rising sequence: a `stamp` when it is created, a `ticket`
-- that is its place in the order of arrival, and a fencing `token` when it is granted.
--
-- ACQUIRE AND RELEASE. A newcomer is granted at once if the policy admits it and no waiter has a
-- better right. Otherwise it joins the queue, and its client listens on a channel. A release gives
-- the holds back. Then, as at the end of every call, `engine.advance` serves the queue: while the
-- policy admits the head, the head becomes a holder and is told so. That is a *hand-off*. A nonfair
-- head is at first only woken, and others may pass it (see barging.lua).
--
-- LEASES. Unlike a thread, a client can die unnoticed. So every entry, holding or waiting, ends at
-- its `deadline` unless its client renews it. Redis has no timers, so the waiters stand in for one.
-- `state.due` is no later than any deadline, each reply says how far off it is, and clients that
-- have waiters call again then. That call is an *expiry check*. It sweeps out what has expired, and
-- serves the queue.
--
-- A short lease can bring `due` forward after waiters were told of it. `state.stale` then keeps the
-- old `due`, and until that time each waiter that becomes the head is woken to learn the new one.
--
-- ONE CALL. See `engine.run`, at the end. A call does a bounded amount of work (see `store.step`),
-- and its reply says whether the client has to call again for the rest.
--
-- POLICIES. A policy has a `kind`, a stored `format` if that is above 1, and two functions:
--
--   admits(entry)         Could the entry hold now, if it were first in the queue?
--   change(entry, holds)  Count holds that are taken (above 0) or given back (below 0).
--
-- It may also have these:
--
--   reenters(entry)       May the entry pass the queue, on the strength of an existing hold? If so,
--                         it may also return a token to share, and a hold that the entry replaces.
--   skips_dead()          Should a head that is not listening be set aside now?
--   has_room(head)        Is there room that others could use, though the head is not admitted?
--   next(head)            The waiter to serve next, if that need not be the head.
--   gave_up(entry)        A waiter has left, or has expired.
--   begin(), finish()     Run before and after the rest of the call.
--   queue                 Stands in for queue.lua, to serve waiters in another order.
--
-- requests/acquire.lua and requests/status.lua describe what only they ask of a policy.

local barging = require('barging')
local now = require('call').now
local hash = require('hash')
local mail = require('mail')
local owners = require('owners')
local policy = require('<policy>')
local queue = require('queue')
local request = require('request')
local store = require('store')

local WATCH_INTERVAL = 500 -- ms between expiry checks while a head that may be dead blocks others
local WATCH_DEPTH = 10 -- how many waiters behind such a head are searched for one that it blocks

local state = hash.state
local server = ARGV[3] -- differs after a restart or a failover; empty if the client cannot tell
local waiters = policy.queue or queue
local has_removed = false

local engine = { waiters = waiters }

---- Deadlines ----

-- If the waiter's timer may be set too late, wakes the waiter, whose next reply corrects it.
local function correct_timer(waiter)
  if waiter and (state.stale or 0) > now then
    mail.tell(waiter)
  end
end

local function set_deadline(entry, deadline)
  local others = state.live - (entry.role == 'done' and 0 or 1) -- `live` leaves receipts out
  if others > 0 and state.due and deadline < state.due and not state.cursor then
    -- The others were told to check at `due`, which is now too late. `stale` is a time: the latest
    -- for which any of their timers may be set.
    state.stale = math.max(state.stale or 0, state.due)
    correct_timer(waiters.head())
  end
  entry.deadline = deadline
  state.due = math.min(state.due or deadline, deadline)
  state.horizon = math.max(state.horizon, deadline)
  store.put(entry)
end

function engine.renew(entry, lease)
  if entry.role ~= 'done' and not entry.lingers then
    entry.server = entry.server and server
    set_deadline(entry, math.max(entry.deadline or 0, now + lease))
  end
end

-- Deadlines of receipts are rounded up to a quarter of the lease, so that they expire in batches.
-- Otherwise a stream of receipts would keep the sweep going.
function engine.keep_receipt(receipt, lease)
  receipt.role = 'done'
  set_deadline(receipt, now + lease + -now % math.ceil(lease / 4))
  state.receipts = math.max(state.receipts or 0, receipt.deadline)
end

---- The life of an entry ----

-- An id comes back if its entry expires and the client asks again. The stamp tells the two entries
-- apart, since a grant to the first may still be on its way to the client. The second keeps the
-- first one's ticket. `seq` is the number of the client's latest change to the entry, and `since`
-- is when the entry began to wait or to hold.
function engine.create()
  local entry = request.entry
  entry.id, entry.role, entry.since, entry.seq = request.id, 'aside', now, request.seq
  entry.stamp = hash.next_number()
  entry.ticket = request.ticket or entry.stamp
  state.live = state.live + 1
  state.shortest = math.min(state.shortest or request.lease, request.lease)
  return entry
end

local function dequeue(entry)
  local may_be_head = policy.queue or state.head == entry.id
  waiters.unlink(entry) -- its role is now `aside`
  correct_timer(may_be_head and state.stale and waiters.head())
end

-- Moves a waiter from a condition's list, which `entry.list` names, to the tail of the queue.
function engine.transfer(entry)
  queue.unlink(entry)
  entry.list, entry.ticket = nil, hash.next_number()
  queue.insert(entry)
  correct_timer(entry)
end

-- How many holds the entry has. `taken` counts those that other clients released for its owner.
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
    dequeue(entry)
    if policy.gave_up then
      policy.gave_up(entry)
    end
  end
  if entry.role ~= 'done' then
    state.live = state.live - 1
  end
  entry.role, has_removed = 'gone', true
  store.delete(entry)
end

-- Releases a hold with effect from `deadline`. Until then the hold *lingers*: it keeps others out,
-- but is nobody's, so its former owner waits like anyone else.
function engine.linger(entry, deadline)
  if not entry.lingers then
    if entry.named then
      owners.remove(entry)
    end
    policy.change(entry, -engine.holds(entry))
    entry.lingers, entry.named = true, nil
    policy.change(entry, engine.holds(entry))
    set_deadline(entry, deadline)
  end
end

-- Changes a holder's `count` and `taken`. If no hold is left, the entry becomes a receipt, by which
-- its client can tell this release from a loss.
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

---- Expiry ----

-- A named owner's holds on a reentrant lock are one grant. So a hold that its client does not renew
-- lasts as long as any of the others. One that is marked `renewed` and has expired is not extended,
-- because its client must be dead.
local function inherit_deadline(entry)
  local latest = policy.reenters and owners.latest_deadline(entry.owner, entry.mode)
  if latest and latest > entry.deadline then
    set_deadline(entry, latest)
  end
end

-- The entry with this id, or nil. An entry that has expired is removed here, and so is a hold that
-- an operator has broken, which is one whose token is no higher than `state.revoked`.
function engine.find(id)
  local entry = store.get(id)
  if not (entry and entry.deadline) then
    return nil
  end
  if entry.deadline <= now and entry.named and entry.role == 'hold' and not entry.renewed then
    inherit_deadline(entry)
  end
  local may_be_broken = state.revoked and entry.role == 'hold'
  if may_be_broken and tonumber(entry.token) <= tonumber(state.revoked) then
    mail.tell(entry)
  elseif entry.deadline > now then
    return entry
  end
  engine.remove(entry)
end

-- Once `due` has come, goes through the hash to remove what has expired and to find the next `due`.
-- Each call does one page, and `state.cursor` says where the next call goes on.
function engine.sweep()
  if not state.cursor then
    if not state.due or state.due > now then
      return
    end
    state.due = nil
  end
  if state.newest then -- the entry last granted: if it is dead, waiters need not wait for its page
    engine.find(state.newest)
  end
  local ids, cursor = store.scan(state.cursor)
  state.cursor = '0' -- so that `set_deadline` knows that `due` is still being worked out
  for _, id in ipairs(ids) do
    local entry = engine.find(id)
    if entry then
      state.due = math.min(state.due or entry.deadline, entry.deadline)
    end
  end
  state.cursor, state.revoked = cursor, cursor and state.revoked
  store.put(state)
end

---- Granting ----

local function reenters(entry)
  if policy.reenters then
    return policy.reenters(entry)
  end
end

-- The token for a re-entry, or false if it needs a new one. A named owner's hold has the `server`
-- that last saw it renewed. If only an earlier server has seen the owner's holds, a failover may
-- have lost their release, and others may have had higher tokens since.
local function token_to_share(entry, token)
  if not entry.named or server == '' then
    return token
  end
  local highest, is_current = token, false
  for _, other in ipairs(owners.holds(entry.owner, entry.mode)) do
    is_current = is_current or other.server == server or (other.server or '') == ''
    highest = tonumber(other.token) > tonumber(highest) and other.token or highest
  end
  return is_current and highest
end

-- The entry keeps its deadline, so a waiter knows how long it holds without having to ask.
local function grant(entry)
  if entry.role == 'wait' then
    dequeue(entry)
  end
  local is_reentry, token, replaced = reenters(entry)
  token = is_reentry and token and token_to_share(entry, token)
  entry.role, entry.token, entry.since = 'hold', token or hash.next_number(), now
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
  local is_first = not head or not waiters.is_ahead(head, entry)
  return is_first or not (entry.fair or barging.is_owed(head))
end

-- An entry's own try. It is granted if it may enter. Otherwise it takes or keeps its place in the
-- queue if it `will_wait`, and is removed if not.
function engine.attempt(entry, will_wait)
  if entry.role ~= 'wait' and entry.role ~= 'aside' then
    return
  end
  if state.woken == entry.id then
    state.woken = nil
  end
  if not entry.list and may_enter(entry) then
    barging.start_nap(queue.head())
    grant(entry)
  elseif not will_wait then
    engine.remove(entry)
  elseif entry.role == 'aside' then
    waiters.insert(entry)
  end
end

-- Nobody is told when a waiter dies. So while the head keeps others from room that they could use,
-- `state.watched` is its id, and replies ask for frequent expiry checks. When the watch begins, the
-- nearest waiter that could enter is woken, so that its client gets such a reply.
local function watch(head, already_watched)
  state.watched = head.id
  if already_watched == head.id then
    return
  end
  local waiter = head
  for _ = 1, WATCH_DEPTH do
    waiter = waiter.next and store.get(waiter.next)
    if not waiter then
      return
    elseif policy.admits(waiter) and mail.is_listening(waiter) then
      store.put(state)
      mail.tell(waiter)
      return
    end
  end
end

-- Serves the queue: hands off to each head that is owed it, or wakes a nonfair head to compete.
function engine.advance()
  local already_watched = state.watched
  state.watched = nil
  while waiters.head() and store.step() do
    local head = engine.find(waiters.head().id)
    if head then
      head = policy.next and policy.next(head) or head
      -- A head that is not listening may be dead, and could then neither use a grant nor correct
      -- its timer. If it is only reconnecting, its ticket brings it back to its place.
      local must_listen = policy.skips_dead and (policy.skips_dead() or (state.stale or 0) > now)
      if must_listen and not mail.is_listening(head) then
        dequeue(head)
      elseif not (policy.admits(head) or reenters(head)) then
        if head.next and policy.has_room and policy.has_room(head) then
          watch(head, already_watched)
        end
        return
      elseif barging.is_owed(head) then
        grant(head)
        mail.tell(head)
      else
        if barging.wake(head) then
          store.put(state)
          mail.tell(head)
        end
        return
      end
    end
  end
end

---- One call ----

-- Gives the name the policy's kind, unless it is in use as another. Returns whether it now has it.
local function adopt_kind()
  if state.kind == policy.kind then
    return true
  elseif state.live > 0 or (state.keep or 0) > now then
    return false
  end
  local common = { dlock = 1, id = 1, last = 1, live = 1, length = 1, horizon = 1, receipts = 1 }
  for field in pairs(state) do
    state[field] = common[field] and state[field]
  end
  -- The former kind may have left receipts, so a sweep has to find the next `due`.
  state.kind, state.due, state.dlock = policy.kind, state.kind and now, policy.format or 1
  return true
end

-- The ms until the caller's next expiry check, or -1 if it needs none.
local function time_to_next_check()
  if state.cursor or store.unfinished then
    return 0
  elseif not state.due then
    return -1
  end
  local wait = math.max(math.min(state.due, barging.end_of_callers_nap() or state.due) - now, 1)
  if state.watched then
    wait = math.min(wait, WATCH_INTERVAL)
  end
  if state.alarm then -- when a rate allows the next start (see scheduler.lua)
    wait = math.min(wait, state.alarm - now)
  end
  return wait
end

-- Removes what has expired, does what was asked, serves the queue, and only then writes. `handle`
-- is a module under requests/, and returns its answer, or nil and a refusal.
--
-- A refused call writes nothing, and its reply is `!` and the refusal. Any other reply starts with
-- a line of three parts: the time to the next expiry check; `1` if the call left work undone, `nap`
-- if the head is napping, or else `0`; and the answer. The entries' statuses follow (see mail.lua).
function engine.run(handle)
  if not adopt_kind() then
    return '!kind ' .. state.kind
  end
  if policy.begin then
    policy.begin()
  end
  barging.end_nap()
  engine.sweep()
  local answer, refusal = handle()
  if refusal then
    return '!' .. refusal
  end
  engine.advance()
  if policy.finish then
    policy.finish()
  end
  -- A long lease that has been given up must not keep the key alive for the short ones that remain.
  if has_removed and state.live > 0 and hash.has_distant_horizon() then
    state.horizon = store.latest_deadline() or state.horizon
  end
  store.commit()
  local progress = store.unfinished and '1' or state.nap and 'nap' or '0'
  return mail.send(string.format('%.0f %s %s', time_to_next_check(), progress, answer or ''))
end

return engine
