-- The limits of a gate or a job queue: `permits` in all, `per_key`, and a rate of `starts` in
-- `period` ms. -1 means no limit. `state.given` has the limits of the latest caller's handle, and
-- `state.stored` those from `configure`, which override them.

local now = require('call').now
local state = require('hash').state
local store = require('store')

local SLICES = 20 -- a rate's starts are counted in this many slices of its period, which costs 5%

local limits = { NAMES = { 'permits', 'per_key', 'starts', 'period' } }

local function or_unlimited(limit)
  return limit and limit >= 0 and limit or math.huge
end

function limits.get(name)
  return or_unlimited(state.stored and state.stored[name] or state.given and state.given[name])
end

-- The `permits` and `weight` that are stored for one key, if any.
function limits.stored_for(name)
  return state.configured and store.get('limits:' .. name) or {}
end

-- A key's permits and weight.
function limits.of_key(name)
  local stored = limits.stored_for(name)
  local permits = stored.permits and or_unlimited(stored.permits) or limits.get('per_key')
  return permits, stored.weight or 1
end

-- `state.log` has the recent starts by slice: {time of the first, time of the last, how many}.
-- A slice counts until its last start is over a period old. `state.logged` is when none will count.
local function forget_old_starts()
  local log, period = state.log or {}, limits.get('period')
  while log[1] and log[1][2] + period < now do
    table.remove(log, 1)
  end
  state.log = log[1] and log or nil
  return log, period
end

-- The time at which the rate allows another start, or nil if it allows one now.
function limits.next_start()
  local room = limits.get('starts')
  if room < math.huge then
    local log, period = forget_old_starts()
    for i = #log, 1, -1 do
      room = room - log[i][3]
      if room <= 0 then
        return log[i][2] + period + 1
      end
    end
  end
end

function limits.count_start()
  if limits.get('starts') < math.huge then
    local log, period = forget_old_starts()
    local slice = log[#log]
    if slice and now - slice[1] < period / SLICES then
      slice[2], slice[3] = math.max(slice[2], now), slice[3] + 1
    else
      log[#log + 1] = { now, now, 1 }
    end
    state.log, state.logged = log, now + period + 1
  end
end

return limits
