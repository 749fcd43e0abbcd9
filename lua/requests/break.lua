-- Ends every hold with a token up to `token`, so that a resend does not harm later holds. The sweep
-- starts again, and `engine.find` removes each such hold that it meets.

local now = require('call').now
local engine = require('engine')
local state = require('hash').state
local request = require('request')

local function handle()
  if tonumber(request.token) > tonumber(state.revoked or 0) and state.live > 0 then
    state.revoked, state.due, state.cursor = request.token, now, nil
    engine.sweep()
  end
end

return handle
