-- Acts on the holds of a named `owner`, whichever clients took them. It releases `count` of them,
-- oldest first, or without `count` extends them all to `span` ms from now. `except` has the ids of
-- entries that the caller deals with itself.

local engine = require('engine')
local mail = require('mail')
local owners = require('owners')
local request = require('request')
local store = require('store')

local function release(entries, remaining)
  for _, entry in ipairs(entries) do
    local holds = math.min(remaining, engine.holds(entry))
    if holds > 0 then
      remaining = remaining - holds
      engine.recount(entry, entry.count, (entry.taken or 0) + holds)
      mail.tell(entry)
    end
  end
  engine.keep_receipt({ id = request.id }, request.lease)
end

local function handle()
  local receipt = engine.find(request.id)
  if receipt then
    return store.put(receipt) -- a resend writes too, or replicas would have nothing to confirm
  end
  local entries, total = {}, 0
  for _, entry in ipairs(owners.holds(request.owner, request.mode)) do
    if not request.except[entry.id] and engine.find(entry.id) then
      entries[#entries + 1], total = entry, total + engine.holds(entry)
    end
  end
  if total < (request.count or 1) then
    return nil, 'unowned'
  elseif request.count then
    release(entries, request.count)
  else
    for _, entry in ipairs(entries) do
      engine.renew(entry, request.span)
    end
  end
end

return handle
