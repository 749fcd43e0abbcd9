-- Sets of records that can be gone through a page at a time. HSCAN will not do where a hash may
-- hold a million jobs. A set is an array, whose length is `state[set]`. The record `<set>:<n>` has
-- in `of` the id of the nth member, and that member's `slot` is n.

local state = require('hash').state
local store = require('store')

local index = {}

local function assign(set, slot, record)
  record.slot = slot
  store.put({ id = set .. ':' .. slot, of = record.id })
  store.put(record)
end

function index.add(set, record)
  if not record.slot then
    state[set] = (state[set] or 0) + 1
    assign(set, state[set], record)
  end
end

-- The last member fills the gap.
function index.remove(set, record)
  local slot, length = record.slot, state[set] or 0
  record.slot = nil
  if slot and slot <= length and store.get(set .. ':' .. slot).of == record.id then
    local last = store.get(set .. ':' .. length)
    if slot < length then
      assign(set, slot, store.get(last.of))
    end
    store.delete(last)
    state[set] = length > 1 and length - 1 or nil
  end
end

-- Up to `count` members, and the cursor of the next page, if there is one. The scan goes from the
-- last slot to the first, and members only ever move to lower slots. So a member that stays for the
-- whole scan is returned at least once.
function index.scan(set, cursor, count)
  local top, members = math.min(tonumber(cursor) or math.huge, state[set] or 0), {}
  for slot = top, math.max(top - count, 0) + 1, -1 do
    members[#members + 1] = store.get(store.get(set .. ':' .. slot).of)
  end
  return members, top > count and string.format('%.0f', top - count) or nil
end

return index
