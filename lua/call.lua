-- The key of this call, and its time on Redis's clock.
--
-- KEYS[1] is the hash. ARGV[1] is the request (request.lua), ARGV[2] the suffix of channel names
-- (channels.lua), and ARGV[3] the id of this run of the server (engine.lua).
--
-- The network may deliver a copy of a request at any later time, and Redis knows a copy only while
-- it has the request's entry or receipt. So a request that must not run twice has a window that is
-- no longer than those last: it may run from the time ARGV[4] until ARGV[5]. A user's data follows.

local time = redis.call('TIME')
local micros_text = time[1] .. string.sub('00000' .. time[2], -6)
local micros = tonumber(micros_text)
local now = (micros - micros % 1000) / 1000
local window_end = ARGV[5] and tonumber(ARGV[5])

return {
  key = KEYS[1],
  micros = micros,
  micros_text = micros_text,
  now = now, -- in ms, like every stored time
  window_end = window_end,
  is_untimely = window_end and (now >= window_end or now < tonumber(ARGV[4])),
}
