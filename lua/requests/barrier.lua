-- What happens to a barrier besides arrivals. The `event` is `acted` when the barrier's action has
-- run, or else `abort` or `reset`.

local engine = require('engine')
local state = require('hash').state
local mail = require('mail')
local barrier = require('policies/barrier')
local request = require('request')
local store = require('store')

local function handle()
  local entry = engine.find(request.id)
  if request.event == 'acted' then
    if entry and state.actor == entry.id then
      barrier.trip(entry)
    end
    store.put(entry or state)
    mail.reply(entry or { id = request.id, role = 'gone' })
  elseif entry then
    store.put(entry) -- a resend writes too, or replicas would have nothing to confirm
  else
    barrier.fail(request.event == 'abort' or nil)
    engine.keep_receipt({ id = request.id }, request.lease)
  end
end

return handle
