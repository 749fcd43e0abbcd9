-- Brings entries in line with their client's wishes: renewal, re-entry, release and cancellation.
-- A wish gives the count itself rather than a difference, so a resend changes nothing.
-- Without wishes it is a look, which also ends a nap.
-- luacheck: globals request store state now mail engine, ignore 211/handle

local function leave(entry, wish)
  local left = { id = wish.id, role = 'gone' }
  if entry and entry.role == 'done' then
    return entry
  elseif entry then
    left.role, left.stamp = 'left', entry.stamp
    if wish.linger and entry.role == 'hold' then
      engine.linger(entry, now + wish.linger)
      return left
    end
    engine.remove(entry)
  end
  if wish.bury then -- a copy of its `acquire` may still be on the way
    engine.keep_receipt({ id = wish.id }, request.lease)
  end
  return left
end

local function handle()
  if state.nap and not request.wishes[1] then
    state.nap = nil
    store.put(state)
  end
  for _, wish in ipairs(request.wishes) do
    local entry = engine.find(wish.id)
    if wish.count == 0 then
      entry = leave(entry, wish)
    elseif entry then
      if entry.role == 'hold' and wish.seq > entry.seq then
        entry.seq = wish.seq
        engine.recount(entry, wish.count, entry.taken)
      end
      engine.renew(entry, wish.lease)
      engine.attempt(entry, true)
    end
    mail.reply(entry or { id = wish.id, role = 'gone' })
  end
end
