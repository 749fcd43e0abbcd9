-- `count` is what is left to count down. The name stays a latch until `keep`.
-- luacheck: globals request state now, ignore 241/policy

local policy = { kind = 'latch' }

function policy.begin()
  local terms = request.entry or request
  if terms.limit and not state.count then
    state.count, state.keep = terms.limit, now + terms.ttl
  end
end

function policy.admits()
  return state.count == 0
end

function policy.change()
end

function policy.status()
  return state.count
end
