-- `count` is what is left to count down. The name stays a latch until `keep`.
-- luacheck: globals request state now, ignore 241/policy

local policy = { kind = 'latch' }

local fresh

function policy.begin()
  local terms = request.entry or request
  if terms.limit and not (state.count and (state.keep > now or state.live > 0)) then
    state.count, state.keep, fresh = terms.limit, now + terms.ttl, terms.limit
  end
end

-- A request that only asks does not start a latch.
function policy.finish()
  if fresh and state.count == fresh and state.live == 0 then
    state.count, state.keep = nil, nil
  end
end

function policy.admits()
  return state.count == 0
end

function policy.change()
end

function policy.status()
  return state.count or fresh
end
