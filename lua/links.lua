-- Changes the links of a doubly linked list. A list has `head`, `tail` and `length`, and its
-- members have `prev` and `next`; all links are ids. The caller loads the neighbours and stores
-- them: queue.lua does so for the engine, and the shortcuts for themselves.

local now = require('call').now

-- Makes `after` follow `before`. Either may be nil, for an end of the list.
local function join(list, before, after)
  if before then
    before.next = after and after.id
  else
    -- `since` is when the head became first, which only older clients read. A new head has not
    -- been woken, and is not napping (see barging.lua).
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
  if list.finger == entry.id then -- the member at which queue.lua starts its next search
    list.finger = entry.next
  end
  entry.role, entry.prev, entry.next, list.length = 'aside', nil, nil, list.length - 1
end

return { link = link, unlink = unlink }
