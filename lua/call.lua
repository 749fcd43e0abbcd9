-- The key of this call, and its time on Redis's clock.
--
-- KEYS[1] is the hash. ARGV[1] is the request (request.lua), ARGV[2] the suffix of channel names
-- (channels.lua), and ARGV[3] the id of this run of the server (engine.lua).

local time = redis.call('TIME')
local micros_text = time[1] .. string.sub('00000' .. time[2], -6)
local micros = tonumber(micros_text)

return {
  key = KEYS[1],
  micros = micros,
  micros_text = micros_text,
  now = (micros - micros % 1000) / 1000, -- in ms, like every stored time
}
