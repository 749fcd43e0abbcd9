-- Counts a latch down, or deletes it. Answers with the count that is left.
-- luacheck: globals request store state now engine, ignore 211/handle

local function handle()
  local receipt = engine.find(request.id)
  if receipt then
    store.put(receipt) -- a resend writes too, or replicas would have nothing to confirm
    return receipt.result
  elseif request.delete and state.live == 0 then
    return store.destroy()
  elseif request.delete then
    state.count, state.keep = request.limit, now + request.ttl
  elseif state.count > 0 then
    state.count, state.keep = state.count - 1, now + request.ttl
  else
    store.put(state)
    return 0
  end
  store.grows = true
  engine.keep_receipt({ id = request.id, result = state.count }, request.ttl)
  return state.count
end
