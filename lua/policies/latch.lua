-- A countdown latch. `state.count` is what is left to count down, and waiters are admitted when it
-- is 0. The first request starts the latch at its `limit`, and the latch then lasts for its `ttl`.

local now = require('call').now
local state = require('hash').state
local request = require('request')

local policy = { kind = 'latch' }

local initial_count -- set if this call has started the latch

function policy.begin()
  local settings = request.entry or request
  if settings.limit and not (state.count and (state.keep > now or state.live > 0)) then
    state.count, state.keep, initial_count = settings.limit, now + settings.ttl, settings.limit
  end
end

-- A request that only asks does not start a latch.
function policy.finish()
  if initial_count and state.count == initial_count and state.live == 0 then
    state.count, state.keep = nil, nil
  end
end

function policy.admits()
  return state.count == 0
end

-- A latch's grant holds nothing, so there is nothing to count.
function policy.change()
end

function policy.status()
  return state.count or initial_count
end

return policy
