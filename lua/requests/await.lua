-- Swaps the holds `from` for one entry on a condition's list, in one step.
-- luacheck: globals request mail policy engine, ignore 211/handle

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
    if not policy.frees(total) then
      return nil, 'await'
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
