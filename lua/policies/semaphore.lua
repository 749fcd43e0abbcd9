-- A counting semaphore. `state.held` counts the permits that are out. Each entry brings its own
-- `limit`, so that a rolling deploy can change the number of permits.

local state = require('hash').state

local policy = { kind = 'semaphore' }

-- A large request at the head can keep smaller ones waiting, however many permits are out.
function policy.skips_dead()
  return true
end

function policy.has_room(head)
  return (state.held or 0) < head.limit
end

function policy.admits(entry)
  return (state.held or 0) + entry.count <= entry.limit
end

function policy.change(_, holds)
  state.held = (state.held or 0) + holds
end

function policy.status()
  return state.held or 0
end

return policy
