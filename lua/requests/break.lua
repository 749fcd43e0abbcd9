-- Ends every hold with a token up to `token`. Later holds are safe from a resend.
-- luacheck: globals request state now engine, ignore 211/handle

local function handle()
  if tonumber(request.token) > tonumber(state.revoked or 0) and state.live > 0 then
    state.revoked, state.due, state.cursor = request.token, now, nil
    engine.sweep()
  end
end
