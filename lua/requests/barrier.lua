-- What happens to a barrier besides arrivals: its action has run, or it is aborted or reset.
-- luacheck: globals request store state mail policy engine, ignore 211/handle

local function handle()
  local entry = engine.find(request.id)
  if request.event == 'acted' then
    if entry and state.actor == entry.id then
      policy.trip(entry)
    end
    store.put(entry or state)
    mail.reply(entry or { id = request.id, role = 'gone' })
  elseif entry then
    store.put(entry) -- a resend writes too, or replicas would have nothing to confirm
  else
    policy.fail(request.event == 'abort' or nil)
    engine.keep_receipt({ id = request.id }, request.lease)
  end
end
