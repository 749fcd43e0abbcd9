-- The only code that changes a list's links. The caller loads the neighbours, and stores them.
-- luacheck: globals request now, ignore 211/link 211/unlink 211/owed

local STARVING = 50 -- ms that a nonfair waiter waits before nobody may pass it

-- Whether the queue's head is handed the lock, rather than woken to compete for it. A releaser
-- may set a shorter wait than STARVING as `handoff`.
local function owed(head)
  return head.fair or now - head.since >= (request.handoff or STARVING)
end

-- Makes `after` follow `before`. Either may be nil, for an end of the list.
local function join(list, before, after)
  if before then
    before.next = after and after.id
  else
    list.head, list.since, list.woken, list.nap = after and after.id, after and now, nil, nil
  end
  if after then
    after.prev = before and before.id
  else
    list.tail = before and before.id
  end
end

local function link(list, before, entry, after)
  join(list, before, entry)
  join(list, entry, after)
  entry.role, list.length = 'wait', list.length + 1
end

local function unlink(list, before, entry, after)
  join(list, before, after)
  if list.finger == entry.id then
    list.finger = entry.next
  end
  entry.role, entry.prev, entry.next, list.length = 'aside', nil, nil, list.length - 1
end
