-- A semaphore whose waiters stand in the scheduler's lines, and not in one queue.

local state = require('hash').state
local request = require('request')
local scheduler = require('scheduler')

local MAX_WAITERS = 100000 -- of all keys together

local policy = scheduler.policy('gate')

policy.admits = scheduler.admits
policy.queue = {
  head = scheduler.head,
  insert = scheduler.insert,
  unlink = scheduler.unlink,
  length = scheduler.length,
  place = scheduler.place,
  -- The head is ahead of any other entry, unless its key is known to be full.
  is_ahead = function(head, entry)
    return head ~= entry and (scheduler.next() or state.recheck)
  end,
}

function policy.refuses(entry)
  local is_full = (state.waiting or 0) >= MAX_WAITERS
  return request.room and is_full and not scheduler.admits(entry) and 'full'
end

function policy.change(entry, holds)
  if holds > 0 and not entry.lingers then
    scheduler.start(entry)
  else
    scheduler.occupy(entry, holds)
  end
end

function policy.finish()
  scheduler.finish(scheduler.next())
end

return policy
