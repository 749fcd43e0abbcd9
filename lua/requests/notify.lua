-- Moves `count` waiters from a condition's list to the queue. The work is recorded on the holder
-- under its `serial`, so a resend only carries on with it.
-- luacheck: globals request store mail engine, ignore 211/handle

local function first()
  local list = store.get(request.list)
  return list and list.head
end

-- Waiters that are not listening are most likely dead. But they may be reconnecting, so a second
-- pass gives them what nobody else was there to take.
local function work(pending)
  local resumed = pending.at and store.get(pending.at)
  local id = resumed and resumed.list == request.list and resumed.id or first()
  while pending.left > 0 and id and store.step() do
    local following = store.get(id).next
    local waiter = engine.find(id)
    if waiter and (pending.anyone or mail.listening(waiter)) then
      engine.transfer(waiter)
      waiter.result, pending.left = 1, pending.left - 1
    end
    id = following
    if not id and not pending.anyone then
      id, pending.anyone = first(), true
    end
  end
  pending.at = id
  if not store.unfinished then
    pending.left = 0
  end
end

local function handle()
  local holder = engine.find(request.id)
  if holder and holder.role == 'hold' then
    if request.serial > (holder.notice and holder.notice.serial or 0) then
      holder.notice = { serial = request.serial, left = request.count }
    end
    if request.serial == holder.notice.serial then
      work(holder.notice)
    end
    store.put(holder)
  end
  mail.reply(holder or { id = request.id, role = 'gone' })
end
