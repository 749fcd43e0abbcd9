-- Begins a wait on a condition. In one step, it releases the holds `from`, and puts a new entry on
-- the condition's `list`. requests/update.lua explains `bury`.

local engine = require('engine')
local mail = require('mail')
local lock = require('policies/lock')
local request = require('request')

local function handle()
  local entry = engine.find(request.id)
  if not entry then
    local holds, total = {}, 0
    for i, update in ipairs(request.from) do
      holds[i] = engine.find(update.id)
      if not (holds[i] and holds[i].role == 'hold') then
        return mail.reply({ id = request.id, role = 'gone' })
      end
      total = total + engine.holds(holds[i])
    end
    if not lock.is_free_without(total) then
      return nil, 'await' -- nobody could take the lock in order to notify
    end
    for i, hold in ipairs(holds) do
      engine.remove(hold)
      if request.from[i].bury then
        engine.keep_receipt({ id = hold.id }, request.lease)
      end
    end
    entry = engine.create()
    entry.list = request.list
  end
  engine.renew(entry, request.lease)
  engine.attempt(entry, true)
  mail.reply(entry)
end

return handle
