-- Brings entries in line with their client: renewal, re-entry, release and cancellation. Each of
-- `updates` has an entry's `id` and its `count` of holds. That is the count itself and not a
-- difference, so a resend changes nothing. A count of 0 removes the entry, and may come with:
--
--   linger    Keep others out for this many ms more.
--   finished  The entry's job is done, and is not to be given back.
--   bury      A copy of the entry's acquire may still be on its way, so leave a receipt to stop it.
--
-- A request without updates is an expiry check.

local barging = require('barging')
local now = require('call').now
local engine = require('engine')
local state = require('hash').state
local mail = require('mail')
local request = require('request')
local store = require('store')

-- Returns the status for the reply: `left` if this request removed the entry.
local function leave(entry, update)
  local left = { id = update.id, role = 'gone' }
  if entry and entry.role == 'done' then
    return entry
  elseif entry then
    left.role, left.stamp = 'left', entry.stamp
    if update.linger and entry.role == 'hold' then
      engine.linger(entry, now + update.linger)
      return left
    end
    entry.finished = update.finished
    engine.remove(entry)
  end
  if update.bury then
    engine.keep_receipt({ id = update.id }, request.lease)
  end
  return left
end

local function handle()
  local is_expiry_check = #request.updates == 0
  if is_expiry_check and barging.end_nap(true) then
    store.put(state)
  end
  for _, update in ipairs(request.updates) do
    local entry = engine.find(update.id)
    if update.count == 0 then
      entry = leave(entry, update)
    elseif entry then
      if entry.role == 'hold' and update.seq > entry.seq then
        entry.seq = update.seq
        engine.recount(entry, update.count, entry.taken)
      end
      engine.renew(entry, update.lease)
      engine.attempt(entry, true)
    end
    mail.reply(entry or { id = update.id, role = 'gone' })
  end
end

return handle
