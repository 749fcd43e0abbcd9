-- Parties wait in the queue, and a grant tells each its `result`: its index, or BROKEN.
-- Tickets up to `passed` have passed, and the others up to `failed` have not.
-- luacheck: globals request store state now mail, ignore 241/policy

local BROKEN = -1

local policy = { kind = 'barrier' }

local function within(entry, last)
  return entry.ticket and last and tonumber(entry.ticket) <= tonumber(last)
end

local function outcome(entry)
  if within(entry, state.passed) then
    return entry.index
  end
  return within(entry, state.failed) and BROKEN or nil
end

local function end_round()
  state.called, state.present, state.actor = nil, nil, nil
  store.put(state)
end

function policy.trip(last)
  state.passed = last.ticket
  end_round()
end

function policy.fail(broken)
  if state.actor then
    local actor = store.get(state.actor)
    actor.result = BROKEN
    store.put(actor)
  end
  state.failed, state.broken, state.keep = state.last, broken, broken and now + request.lease
  end_round()
end

-- Once enough have come, calls the roll. It stops at a party that is not listening, until that one
-- comes back or expires. The last to arrive goes first if it has an action to run.
function policy.next(head)
  if state.actor or outcome(head) or state.length < head.limit then
    return head
  end
  local party = state.called and store.get(state.called)
  while (state.present or 0) < head.limit do
    party = party and store.get(party.next) or head
    if not (store.step() and party.deadline > now and mail.listening(party)) then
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

policy.reenters = outcome

function policy.refuses(entry)
  if state.broken or request.ticket then -- with a ticket, it was here before and has expired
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
  elseif state.actor == entry.id then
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
