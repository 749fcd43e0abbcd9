-- The reentrant lock, and the read-write lock. An entry's `mode` is `exclusive` or `shared`. The
-- state has these, each only while it is not zero:
--
--   held       the exclusive holds, all of which are those of `owner` and share one `token`
--   readers    the shared holds
--   lingering  the exclusive holds that have been released with effect from a later time

local state = require('hash').state
local owners = require('owners')

local policy = { kind = 'lock' }

-- The oldest shared hold of the entry's owner, if that owner is named and has one.
local function first_read(entry)
  return entry.named and state.readers and owners.holds(entry.owner, 'shared')[1]
end

local function has_no_writer()
  return not (state.owner or state.lingering)
end

policy.skips_dead = has_no_writer
policy.has_room = has_no_writer

function policy.admits(entry)
  return has_no_writer() and (entry.mode == 'shared' or not state.readers)
end

-- The writer may take either side again, and a reader the read side. An entry that is marked `anew`
-- must not re-enter a hold that is older than itself (see requests/acquire.lua).
function policy.reenters(entry)
  local is_writer = state.owner == entry.owner
  if entry.mode ~= 'shared' then
    local is_older = is_writer and entry.anew and tonumber(state.token) < tonumber(entry.stamp)
    return is_writer and not is_older, state.token
  end
  local read = first_read(entry)
  return is_writer or read, read and read.token
end

-- A reader that waited for the write lock would wait for itself. Clients detect that on their own,
-- except when a named owner reads in another process.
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
function policy.is_free_without(holds)
  return state.held == holds and not (state.readers or state.lingering)
end

function policy.status()
  return (state.held or state.lingering or 0) .. ' ' .. (state.readers or 0)
end

return policy
