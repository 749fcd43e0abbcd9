-- A semaphore whose waiters stand in the scheduler's lines, and not in one queue.
-- luacheck: globals request state scheduler, ignore 241/policy

local MOST = 100000 -- waiters, of all keys together

local policy = scheduler.policy('gate')

policy.admits = scheduler.admits
policy.queue = {
  head = scheduler.head,
  insert = scheduler.insert,
  unlink = scheduler.unlink,
  length = scheduler.length,
  place = scheduler.place,
  earlier = function(head, entry)
    return head ~= entry and (scheduler.next() or state.recheck)
  end,
}

function policy.refuses(entry)
  return request.room and (state.waiting or 0) >= MOST and not scheduler.admits(entry) and 'full'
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
