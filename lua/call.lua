-- The key of this call, and its time.
--
-- KEYS[1] is the hash. ARGV[1] is the request (request.lua), ARGV[2] the suffix of channel names
-- (channels.lua), and ARGV[3] the id of this run of the server (engine.lua). A window may follow as
-- ARGV[4] and ARGV[5] (window.lua), and then a user's data.

local read_clock = require('clock')

local now, micros, micros_text = read_clock()

return { key = KEYS[1], now = now, micros = micros, micros_text = micros_text }
