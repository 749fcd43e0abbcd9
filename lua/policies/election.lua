-- A leader election is a lock that broadcasts every change of its holder. `state.value` is what the
-- leader has published about itself.

local state = require('hash').state
local mail = require('mail')
local lock = require('policies/lock')
local request = require('request')
local store = require('store')

local policy = {}
for name, member in pairs(lock) do
  policy[name] = member
end
policy.kind = 'election'

local announced_token = state.token

local function leader()
  return state.token and state.token .. ' ' .. state.value or '0 '
end

-- A hand-off within one call is one change, with no gap to announce. A watcher's request has in
-- `heard` the token of the last leader that it knows of. If that is wrong, a broadcast corrects it.
function policy.finish()
  local changed = state.token ~= announced_token
  if changed then
    announced_token = state.token
    state.value = state.token and store.get(state.newest).value
  end
  if changed or (request.heard and request.heard ~= (state.token or '0')) then
    mail.broadcast(leader())
  end
end

policy.status = leader

return policy
