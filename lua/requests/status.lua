-- Answers with the length of the queue, or of the condition's `list`, and with the figures that the
-- policy's `status()` returns.

local engine = require('engine')
local state = require('hash').state
local policy = require('<policy>')
local request = require('request')
local store = require('store')

local function handle()
  -- Serve the queue first, so that the figures are those that this call leaves.
  engine.advance()
  if policy.finish then
    policy.finish()
  end
  local list = request.list and (store.get(request.list) or { length = 0 }) or state
  return list.length .. ' ' .. policy.status()
end

return handle
