-- Counts a latch down, or deletes it. Answers with the count that is left.
-- luacheck: globals request store state now engine, ignore 211/handle

local function handle()
  local receipt = engine.find(request.id)
  if receipt then
    store.put(receipt) -- a resend writes too, or replicas would have nothing to confirm
    return receipt.result
  end
  local left = request.delete and request.limit or math.max(state.count - 1, 0)
  if request.delete and state.live == 0 then
    state.count, state.keep, state.receipts = nil, nil, nil -- the key now goes like any idle one
  elseif request.delete or state.count > 0 then
    state.count, state.keep, store.grows = left, now + request.ttl, true
  end
  engine.keep_receipt({ id = request.id, result = left }, request.receipt)
  return left
end
