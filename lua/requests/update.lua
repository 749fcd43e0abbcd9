-- Brings entries in line with their client: renewal, re-entry, release and cancellation.
-- An update gives the count itself rather than a difference, so a resend changes nothing.
-- Without updates it is an expiry check, which also ends a nap.
-- luacheck: globals request store state now mail engine, ignore 211/handle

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
    entry.finished = update.finished -- as against given back, if it has a job
    engine.remove(entry)
  end
  if update.bury then -- a copy of its `acquire` may still be on the way
    engine.keep_receipt({ id = update.id }, request.lease)
  end
  return left
end

local function handle()
  if state.nap and not request.updates[1] then
    state.nap = nil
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
