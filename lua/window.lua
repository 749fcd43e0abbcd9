-- Refuses a request that arrives outside its window. The module's value is the error, or nil.
--
-- The network may deliver a copy of a request at any later time, and Redis knows a copy only while
-- it has the request's entry or receipt. So a request that must not run twice has a window that is
-- no longer than those last: it may run from the time ARGV[4] until ARGV[5].

local read_clock = require('clock')

local refusal
if ARGV[5] then
  local now = read_clock()
  if now < tonumber(ARGV[4]) or now >= tonumber(ARGV[5]) then
    -- The error tells the client the time, in case it was wrong about that.
    refusal = { err = string.format('UNTIMELY %.0f', now) }
  end
end
return refusal
