-- Redis's clock. It is read once in a call, and only if needed: a thin lock's release does without.

local micros, micros_text

-- The time in ms, like every stored time; in microseconds; and in microseconds as text.
local function read_clock()
  if not micros then
    local time = redis.call('TIME')
    micros_text = time[1] .. string.sub('00000' .. time[2], -6)
    micros = tonumber(micros_text)
  end
  return (micros - micros % 1000) / 1000, micros, micros_text
end

return read_clock
