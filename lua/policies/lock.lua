-- The reentrant lock: `held` counts the holds of `owner`.
-- luacheck: globals state, ignore 241/policy

local policy = { kind = 'lock' }

function policy.admits()
  return not state.owner
end

policy.vacant = policy.admits

function policy.reenters(entry)
  return state.owner == entry.owner, state.token
end

function policy.change(entry, holds)
  local held = (state.held or 0) + holds
  if held > 0 then
    state.held, state.owner, state.token = held, entry.owner, entry.token
  else
    state.held, state.owner, state.token = nil, nil, nil
  end
end

function policy.status()
  return state.held or 0
end
