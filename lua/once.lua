-- Gives one effect to a request that has no entry, however often it arrives. Its sender numbers its
-- requests with `serial` and makes one at a time, so one receipt for each sender is enough. The
-- receipt keeps the last request's `answer`, for `request.receipt` ms, and until the windows of
-- all of its requests have ended (window.lua).

local call = require('call')
local engine = require('engine')
local request = require('request')

-- `act` returns an answer, or nil and a refusal, and so does this.
local function once(act)
  local receipt = engine.find(request.id) or { id = request.id, serial = 0 }
  if request.serial > receipt.serial then
    local answer, refusal = act()
    if refusal then
      return nil, refusal
    end
    receipt.serial, receipt.answer = request.serial, answer
  end
  receipt.window_end = math.max(receipt.window_end or 0, tonumber(ARGV[5]))
  -- A resend writes too, or replicas would have nothing to confirm.
  engine.keep_receipt(receipt, math.max(request.receipt, receipt.window_end - call.now))
  return receipt.answer
end

return once
