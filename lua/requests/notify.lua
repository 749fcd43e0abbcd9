-- Moves `count` waiters from a condition's `list` to the queue. That may take several calls, so the
-- holder's entry records the progress in `notice`, and a resend only carries on from there:
--
--   serial  the number of the request
--   left    how many waiters have still to be moved
--   at      the waiter to look at next
--   anyone  the second pass has begun

local engine = require('engine')
local mail = require('mail')
local request = require('request')
local store = require('store')

local function first_waiter()
  local list = store.get(request.list)
  return list and list.head
end

-- Waiters that are not listening are most likely dead. But they may be reconnecting, so a second
-- pass moves them too, if there were too few others. A `result` of 1 means "notified".
local function move_waiters(notice)
  local resumed = notice.at and store.get(notice.at)
  local id = resumed and resumed.list == request.list and resumed.id or first_waiter()
  while notice.left > 0 and id and store.step() do
    local following = store.get(id).next
    local waiter = engine.find(id)
    if waiter and (notice.anyone or mail.is_listening(waiter)) then
      engine.transfer(waiter)
      waiter.result, notice.left = 1, notice.left - 1
    end
    id = following
    if not id and not notice.anyone then
      id, notice.anyone = first_waiter(), true
    end
  end
  notice.at = id
  if not store.unfinished then
    notice.left = 0
  end
end

local function handle()
  local holder = engine.find(request.id)
  if holder and holder.role == 'hold' then
    if request.serial > (holder.notice and holder.notice.serial or 0) then
      holder.notice = { serial = request.serial, left = request.count }
    end
    if request.serial == holder.notice.serial then
      move_waiters(holder.notice)
    end
    store.put(holder)
  end
  mail.reply(holder or { id = request.id, role = 'gone' })
end

return handle
