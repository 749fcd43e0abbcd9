-- Enters, or joins the queue if fewer than `room` wait.
-- Without `room`, an entry that cannot enter is withdrawn.
-- With `place`, it answers with the place at which it joined.
-- With `anew`, it backs out of an older hold that it has re-entered, and waits for that to end.
-- luacheck: globals request store mail policy engine, ignore 211/handle

local function handle()
  local entry = engine.find(request.id)
  if not entry then
    engine.advance()
    local refusal = policy.refuses and policy.refuses(request.entry)
    if refusal then
      return nil, refusal
    end
    entry, store.grows = engine.create(), true
  end
  if request.seq >= (entry.seq or 0) then
    local willing = request.room
      and (not store.grows or request.ticket or engine.waiters.length(entry) < request.room)
    entry.seq = request.seq
    if entry.list then -- its wait on a condition is over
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
    engine.attempt(entry, willing)
    if request.room and entry.role == 'gone' then
      return nil, 'full'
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
