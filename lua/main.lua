-- The script for one request. Read engine.lua first: it explains the design.
--
-- Redis builds a script's functions again in every call, and building the engine takes longer than
-- most requests' work. So two fast paths may answer first, and a module is loaded only when its
-- `require` is reached. dlock/_protocol/scripts.py chooses the modules in angle brackets. The fast
-- paths are nil except for a lock's `acquire` and `update`.

local reply = require('window')
if not reply then
  reply = require('<thin>')
end
if not reply then
  reply = require('hash').refusal
end
if not reply then
  reply = require('<shortcut>')
end
if not reply then
  reply = require('engine').run(require('<handler>'))
end
return reply
