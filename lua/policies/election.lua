-- The lock's policy, which comes before this file, and a broadcast whenever its holder changes.
-- luacheck: globals request store state mail policy

policy.kind = 'election'

local before = state.token

local function leader()
  return state.token and state.token .. ' ' .. state.value or '0 '
end

-- A hand-over within one call is one change, with no gap to announce. A watcher that has `heard`
-- of another leader is put right the same way.
function policy.finish()
  local changed = state.token ~= before
  if changed then
    before, state.value = state.token, state.token and store.get(state.newest).value
  end
  if changed or (request.heard and request.heard ~= (state.token or '0')) then
    mail.broadcast(leader())
  end
end

policy.status = leader
