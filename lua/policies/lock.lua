-- The reentrant lock, and its read side: `held` counts the holds of `owner`, `readers` the shared
-- ones, and `lingering` the exclusive ones that were released for later.
-- luacheck: globals state owners, ignore 241/policy

local policy = { kind = 'lock', naps = true }

local function first_read(entry)
  return entry.named and state.readers and owners.holds(entry.owner, 'shared')[1]
end

function policy.vacant()
  return not (state.owner or state.lingering)
end

policy.spare = policy.vacant

function policy.admits(entry)
  return policy.vacant() and (entry.mode == 'shared' or not state.readers)
end

function policy.reenters(entry)
  local writer = state.owner == entry.owner
  if entry.mode ~= 'shared' then
    local older = writer and entry.anew and tonumber(state.token) < tonumber(entry.stamp)
    return writer and not older, state.token
  end
  local read = first_read(entry)
  return writer or read, read and read.token
end

-- Clients see this for themselves, except for a named owner that reads in another process.
function policy.refuses(entry)
  return entry.mode ~= 'shared' and state.owner ~= entry.owner and first_read(entry) and 'upgrade'
end

function policy.change(entry, holds)
  local counter = entry.mode == 'shared' and 'readers' or entry.lingers and 'lingering'
  if counter then
    local count = (state[counter] or 0) + holds
    state[counter] = count > 0 and count or nil
  elseif (state.held or 0) + holds > 0 then
    state.held, state.owner, state.token = (state.held or 0) + holds, entry.owner, entry.token
  else
    state.held, state.owner, state.token = nil, nil, nil
  end
end

-- Whether giving up this many holds would leave the lock free.
function policy.frees(holds)
  return state.held == holds and not (state.readers or state.lingering)
end

function policy.status()
  return (state.held or state.lingering or 0) .. ' ' .. (state.readers or 0)
end
