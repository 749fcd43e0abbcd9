-- Releases `count` holds of a named owner, or extends them all by `span`, whoever took them,
-- `except` for those that the caller sees to itself.
-- luacheck: globals request store mail owners engine, ignore 211/handle

local function release(entries, rest)
  for _, entry in ipairs(entries) do
    local holds = math.min(rest, engine.holds(entry))
    if holds > 0 then
      rest = rest - holds
      engine.recount(entry, entry.count, (entry.taken or 0) + holds)
      mail.tell(entry)
    end
  end
  engine.keep_receipt({ id = request.id }, request.lease)
end

local function handle()
  local receipt = engine.find(request.id)
  if receipt then
    return store.put(receipt) -- a resend writes too, or replicas would have nothing to confirm
  end
  local entries, total = {}, 0
  for _, entry in ipairs(owners.holds(request.owner, request.mode)) do
    if not request.except[entry.id] and engine.find(entry.id) then
      entries[#entries + 1], total = entry, total + engine.holds(entry)
    end
  end
  if total < (request.count or 1) then
    return nil, 'unowned'
  elseif request.count then
    release(entries, request.count)
  else
    for _, entry in ipairs(entries) do
      engine.renew(entry, request.span)
    end
  end
end
