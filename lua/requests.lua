-- The requests that every kind answers. Each may arrive twice, or after later ones.
-- A handler returns its answer, or nil and the reason for a refusal.
-- luacheck: globals request store state now mail owners policy engine, ignore 241/handlers

local handlers = {}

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

-- Enters, or joins the queue if fewer than `room` wait.
-- Without `room`, an entry that cannot enter is withdrawn.
function handlers.acquire()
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

-- A hold that no longer counts leaves a receipt, so that its client can tell this from a loss.
local function recount(entry, count, taken)
  local holds = count - taken
  if holds > 0 then
    policy.change(entry, holds - engine.holds(entry))
    entry.count, entry.taken = count, entry.taken and taken
    store.put(entry)
  else
    engine.remove(entry)
    engine.keep_receipt(entry, request.lease)
  end
end

local function leave(entry, wish)
  local left = { id = wish.id, role = 'gone' }
  if entry and entry.role == 'done' then
    return entry
  elseif entry then
    left.role, left.stamp = 'left', entry.stamp
    if wish.linger and entry.role == 'hold' then
      entry.lingers = true
      engine.set_deadline(entry, now + wish.linger)
      return left
    end
    engine.remove(entry)
  end
  if wish.bury then -- a copy of its `acquire` may still be on the way
    engine.keep_receipt({ id = wish.id }, request.lease)
  end
  return left
end

-- Brings entries in line with their client's wishes: renewal, re-entry, release and cancellation.
-- A wish gives the count itself rather than a difference, so a resend changes nothing.
function handlers.update()
  for _, wish in ipairs(request.wishes) do
    local entry = engine.find(wish.id)
    if wish.count == 0 then
      entry = leave(entry, wish)
    elseif entry then
      if entry.role == 'hold' and wish.seq > entry.seq then
        entry.seq = wish.seq
        recount(entry, wish.count, entry.taken or 0)
      end
      engine.renew(entry, wish.lease)
      engine.attempt(entry, true)
    end
    mail.reply(entry or { id = wish.id, role = 'gone' })
  end
end

-- The holds of the request's named owner, and how many they make.
local function holds_of_owner()
  local entries, total = {}, 0
  for _, entry in ipairs(owners.holds(request.owner, request.mode)) do
    if not entry.lingers and engine.find(entry.id) then
      entries[#entries + 1], total = entry, total + engine.holds(entry)
    end
  end
  return entries, total
end

function handlers.release_for_owner()
  if engine.find(request.id) then
    return
  end
  local entries, total = holds_of_owner()
  local rest = request.count
  if total < rest then
    return nil, 'unowned'
  end
  for _, entry in ipairs(entries) do
    local holds = math.min(rest, engine.holds(entry))
    if holds > 0 then
      entry.taken, rest = entry.taken or 0, rest - holds
      recount(entry, entry.count, entry.taken + holds)
      mail.tell(entry)
    end
  end
  engine.keep_receipt({ id = request.id }, request.lease)
end

function handlers.extend_for_owner()
  local entries, total = holds_of_owner()
  if total == 0 then
    return nil, 'unowned'
  end
  for _, entry in ipairs(entries) do
    engine.renew(entry, request.span)
  end
end

function handlers.status()
  engine.advance()
  return state.length .. ' ' .. policy.status()
end
