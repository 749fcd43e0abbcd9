-- The reentrant lock, and its read side: `held` counts the holds of `owner`, `readers` the rest.
-- luacheck: globals state owners, ignore 241/policy

local policy = { kind = 'lock' }

local function first_read(entry)
  return entry.named and state.readers and owners.holds(entry.owner, 'shared')[1]
end

function policy.vacant()
  return not state.owner
end

function policy.admits(entry)
  return not state.owner and (entry.mode == 'shared' or not state.readers)
end

function policy.reenters(entry)
  local writer = state.owner == entry.owner
  if entry.mode ~= 'shared' then
    return writer, state.token
  end
  local read = first_read(entry)
  return writer or read, read and read.token
end

-- Clients see this for themselves, except for a named owner that reads in another process.
function policy.refuses(entry)
  return entry.mode ~= 'shared' and state.owner ~= entry.owner and first_read(entry) and 'upgrade'
end

function policy.change(entry, holds)
  if entry.mode == 'shared' then
    local readers = (state.readers or 0) + holds
    state.readers = readers > 0 and readers or nil
  elseif (state.held or 0) + holds > 0 then
    state.held, state.owner, state.token = (state.held or 0) + holds, entry.owner, entry.token
  else
    state.held, state.owner, state.token = nil, nil, nil
  end
end

-- Whether giving up this many holds would leave the lock free.
function policy.frees(holds)
  return state.held == holds and not state.readers
end

function policy.status()
  return (state.held or 0) .. ' ' .. (state.readers or 0)
end
