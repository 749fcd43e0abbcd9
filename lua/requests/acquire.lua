-- Creates `request.entry`, or finds it if it has asked before, and grants it if it may enter.
--
--   room    The entry waits if fewer than this many do. Without `room` it does not wait.
--   ticket  The entry has waited before and has expired, and returns to its place.
--   place   Answer with the place in the queue at which the entry joined.
--   anew    The entry has re-entered a hold that its client had released, so a failover must have
--           lost that release. The entry backs out, and waits for the old hold to end.
--   resent  An earlier copy of this request got no reply, and may still be on its way.
--
-- A policy may have two functions for this request:
--
--   refuses(entry)     The refusal, if a new entry may not even wait.
--   attachment(entry)  Bytes for the reply to a holder.

local now = require('call').now
local engine = require('engine')
local state = require('hash').state
local mail = require('mail')
local policy = require('<policy>')
local request = require('request')
local store = require('store')

-- A resend leaves a receipt beside its entry, because the entry may be gone before an earlier copy
-- arrives: broken, released by another client, or released for later.
local receipt_id = request.id .. ':resent'

local function has_run()
  local receipt = (state.receipts or 0) > now and engine.find(receipt_id)
  return receipt and receipt.seq >= request.seq
end

local function handle()
  local entry = engine.find(request.id)
  local is_new = not entry
  if is_new and has_run() then
    return mail.reply({ id = request.id, role = 'done' })
  end
  if is_new then
    engine.advance() -- those who already wait come first
    local refusal = policy.refuses and policy.refuses(request.entry)
    if refusal then
      return nil, refusal
    end
    entry, store.grows = engine.create(), true
  end
  if request.seq >= (entry.seq or 0) then -- or else this is a late copy of an earlier request
    local will_wait = request.room
      and (not is_new or request.ticket or engine.waiters.length(entry) < request.room)
    entry.seq = request.seq
    if entry.list then -- the entry has stopped waiting on a condition
      engine.transfer(entry)
    end
    if request.anew and not entry.anew then
      entry.anew = true
      if entry.role == 'hold' and tonumber(entry.token) < tonumber(entry.stamp) then
        policy.change(entry, -entry.count)
        entry.role, entry.token = 'aside', nil
      end
    end
    engine.renew(entry, request.lease)
    engine.attempt(entry, will_wait)
    if request.room and entry.role == 'gone' then
      return nil, 'full'
    elseif request.resent and entry.role ~= 'gone' then
      local receipt = engine.find(receipt_id) or { id = receipt_id }
      receipt.seq = request.seq
      engine.keep_receipt(receipt, request.lease)
    end
  end
  mail.reply(entry)
  if policy.attachment and entry.role == 'hold' then
    mail.attach(policy.attachment(entry))
  end
  if request.place and entry.role == 'wait' then
    entry.place = entry.place or engine.waiters.place(entry) -- kept for a resend
  end
  return entry.place
end

return handle
