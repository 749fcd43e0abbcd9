-- The limits of a gate or a job queue. Those that are `stored` override those that the latest
-- caller's handle has `given`. -1 is no limit, and a rate is `starts` in `period` ms.
-- luacheck: globals store state now, ignore 241/limits

local SLICES = 20 -- a rate's starts are counted in this many slices of its period, which costs 5%

local limits = { NAMES = { 'permits', 'per_key', 'starts', 'period' } }

local function bound(number)
  return number and number >= 0 and number or math.huge
end

function limits.get(name)
  return bound(state.stored and state.stored[name] or state.given and state.given[name])
end

-- What is stored for one key.
function limits.own(name)
  return state.configured and store.get('limits:' .. name) or {}
end

-- A key's permits and weight.
function limits.of_key(name)
  local own = limits.own(name)
  return own.permits and bound(own.permits) or limits.get('per_key'), own.weight or 1
end

-- `state.log` has the recent starts by slice: {time of the first, time of the last, how many}.
-- A slice counts until its last start is over a period old.
local function forget_old_starts()
  local log, period = state.log or {}, limits.get('period')
  while log[1] and log[1][2] + period < now do
    table.remove(log, 1)
  end
  state.log = log[1] and log or nil
  return log, period
end

-- When the rate allows another start, if not now.
function limits.opens_at()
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
