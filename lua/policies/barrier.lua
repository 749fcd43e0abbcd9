-- A cyclic barrier. Parties wait in the queue until there are `limit` of them. Each is then
-- granted, which tells it its `result`: its `index` in the round, or BROKEN. The state has:
--
--   passed   parties with tickets up to this one have passed
--   failed   the other parties with tickets up to this one have failed
--   broken   newcomers are refused until a reset
--   present  how many parties have answered the roll call of this round
--   called   the last of those
--   actor    the party that is running the barrier's action, while the others wait

local now = require('call').now
local state = require('hash').state
local mail = require('mail')
local request = require('request')
local store = require('store')

local BROKEN = -1

local policy = { kind = 'barrier' }

local function arrived_by(entry, ticket)
  return entry.ticket and ticket and tonumber(entry.ticket) <= tonumber(ticket)
end

-- The party's result, or nil if its round is not decided yet.
local function outcome(entry)
  if arrived_by(entry, state.passed) then
    return entry.index
  end
  return arrived_by(entry, state.failed) and BROKEN or nil
end

local function end_round()
  state.called, state.present, state.actor = nil, nil, nil
  store.put(state)
end

-- Lets the round pass.
function policy.trip(last_party)
  state.passed = last_party.ticket
  end_round()
end

-- Fails every party that waits. `broken` is true, or nil for a reset.
function policy.fail(broken)
  if state.actor then
    local actor = store.get(state.actor)
    actor.result = BROKEN
    store.put(actor)
  end
  state.failed, state.broken, state.keep = state.last, broken, broken and now + request.lease
  end_round()
end

-- Once enough parties have come, calls the roll, so that a dead party does not count. The roll call
-- stops at a party that is not listening, until that party comes back or expires. The last party to
-- arrive is served first if it has an `action` to run.
function policy.next(head)
  if state.actor or outcome(head) or state.length < head.limit then
    return head
  end
  local party = state.called and store.get(state.called)
  while (state.present or 0) < head.limit do
    party = party and store.get(party.next) or head
    if not (store.step() and party.deadline > now and mail.is_listening(party)) then
      return head
    end
    party.index = state.present or 0
    state.called, state.present = party.id, party.index + 1
    store.put(party)
  end
  if party.action then
    return party
  end
  policy.trip(party)
  return head
end

function policy.admits(entry)
  return outcome(entry) or (entry.id == state.called and state.present == entry.limit)
end

-- A party whose round is decided need not wait for those ahead of it.
policy.reenters = outcome

function policy.refuses(entry)
  if state.broken or request.ticket then -- a party with a ticket was here, and has expired
    return 'broken'
  end
  local tail = state.tail and store.get(state.tail)
  return tail and not outcome(tail) and tail.limit ~= entry.limit and 'parties ' .. tail.limit
end

function policy.change(entry, holds)
  if holds > 0 then
    entry.result = outcome(entry)
    if not entry.result then
      entry.result, state.actor = entry.index, entry.id
    end
  elseif state.actor == entry.id then -- the actor has left without finishing the action
    policy.fail(true)
  end
end

function policy.gave_up(entry)
  if not outcome(entry) then
    policy.fail(true)
  end
end

-- The key has to outlive the parties' leases, or their deaths would leave no trace.
function policy.finish()
  if not state.broken then
    state.keep = state.length > 0 and state.horizon + math.floor(request.lease * 0.9) or nil
  end
end

function policy.status()
  return state.broken and 1 or 0
end

return policy
