-- Counts a latch down, or with `delete` starts it afresh. Answers with the count that is left.

local now = require('call').now
local engine = require('engine')
local state = require('hash').state
local request = require('request')
local store = require('store')

local function handle()
  local receipt = engine.find(request.id)
  if receipt then
    store.put(receipt) -- a resend writes too, or replicas would have nothing to confirm
    return receipt.result
  end
  local left = request.delete and request.limit or math.max(state.count - 1, 0)
  if request.delete and state.live == 0 then
    state.count, state.keep, state.receipts = nil, nil, nil -- the key expires like any idle one
  elseif request.delete or state.count > 0 then
    state.count, state.keep, store.grows = left, now + request.ttl, true
  end
  engine.keep_receipt({ id = request.id, result = left }, request.receipt)
  return left
end

return handle
