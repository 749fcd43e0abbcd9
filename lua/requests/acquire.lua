-- Enters, or joins the queue if fewer than `room` wait.
-- Without `room`, an entry that cannot enter is withdrawn.
-- luacheck: globals request store state now mail policy engine, ignore 211/handle

-- The stamp tells this stay in Redis from an earlier one under the same id, whose grant may still
-- be on its way to the client.
local function new_entry()
  local entry = request.entry
  entry.id, entry.role, entry.since, entry.seq = request.id, 'aside', now, request.seq
  entry.stamp = store.number()
  entry.ticket = request.ticket or entry.stamp
  state.live = state.live + 1
  return entry
end

local function handle()
  local entry = engine.find(request.id)
  if not entry then
    local refusal = policy.refuses and policy.refuses(request.entry)
    if refusal then
      return nil, refusal
    end
    engine.advance()
    entry, store.grows = new_entry(), true
  end
  if request.seq >= (entry.seq or 0) then
    local willing = request.room
      and (not store.grows or request.ticket or state.length < request.room)
    entry.seq = request.seq
    engine.renew(entry, request.lease)
    engine.attempt(entry, willing)
    if request.room and entry.role == 'gone' then
      return nil, 'full'
    end
  end
  mail.reply(entry)
end
