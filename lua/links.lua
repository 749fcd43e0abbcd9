-- The only code that changes a list's links. The caller loads the neighbours, and stores them.
-- luacheck: globals now, ignore 211/link 211/unlink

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
