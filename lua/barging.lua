-- How nonfair waiters are served.
--
-- A release does not hand the lock to a nonfair head. It frees the lock and wakes the head, which
-- then competes for it. Meanwhile another nonfair request may take the lock, which is *barging*.
-- Once the head has waited STARVING ms, nobody may pass it, and it is handed the lock like a fair
-- one. `state.woken` is the id of a head that has been woken and has not tried yet, which saves
-- waking it twice.
--
-- A client that keeps taking the lock back would wake the head in vain at every release, and that
-- costs more than the client's own turns. So when the last holder's client passes a woken head, the
-- head takes a *nap*: releases do not wake it until `state.nap`, the time at which it will starve.
-- Since there is nobody to wake, thin.lua can serve the barging client. A nap ends in three ways:
--
--   * Its time comes. The reply to the head's own try tells its client to call then.
--   * The barging client, whose replies say `nap`, stops taking turns and sends an expiry check.
--   * Another waiter becomes the head (see links.lua).

local now = require('call').now
local is_callers = require('channels').is_callers
local state = require('hash').state
local request = require('request')

local STARVING = 50 -- ms

-- Whether the head must be handed the lock, rather than woken to compete for it. A releaser for
-- which barging does not pay gives a shorter wait than STARVING as `handoff`.
local function is_owed(head)
  return head.fair or now - head.since >= (request.handoff or STARVING)
end

-- Records that the head is woken. False if it is awake already or napping, and so needs no message.
local function wake(head)
  if state.woken == head.id or state.nap then
    return false
  end
  state.woken = head.id
  return true
end

-- Call this before a grant that may pass the head. Only a lock's head naps: with other kinds, the
-- grant may leave room for the head too.
local function start_nap(head)
  if state.woken and state.kind == 'lock' and is_callers(state.newest or '') then
    state.nap = head.since + STARVING
  end
end

-- Ends a nap whose time has come, or with `early` any nap. Returns whether it ended one.
local function end_nap(early)
  if state.nap and (early or state.nap <= now) then
    state.nap = nil
    return true
  end
end

-- When the caller has to call again, if the head is the caller's and is napping.
local function end_of_callers_nap()
  return state.nap and is_callers(state.head) and state.nap
end

return {
  is_owed = is_owed,
  wake = wake,
  start_nap = start_nap,
  end_nap = end_nap,
  end_of_callers_nap = end_of_callers_nap,
}
