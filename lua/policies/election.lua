-- The lock's policy, which comes before this file, and a broadcast whenever its holder changes.
-- luacheck: globals store state mail policy

policy.kind = 'election'

local before = state.token

local function leader()
  return state.token and state.token .. ' ' .. state.value or '0 '
end

-- A hand-over within one call is one change, with no gap to announce.
function policy.finish()
  if state.token ~= before then
    before, state.value = state.token, state.token and store.get(state.newest).value
    mail.broadcast(store.number() .. ' ' .. leader())
  end
end

function policy.status()
  return store.moment() .. ' ' .. leader()
end
