-- One call: remove what has expired, do what was asked, serve the queue, and only then write.
-- `handle` comes from a file under requests/, and returns its answer, or nil and a refusal. Any
-- request may arrive twice, or after later ones.
-- luacheck: globals request store state now mail policy engine handle

local WATCH = 500 -- ms between expiry checks while a head that may be dead is in others' way

engine.sweep()
local answer, refusal = handle()
if refusal then
  return '!' .. refusal
end
engine.advance()
if policy.finish then
  policy.finish()
end
engine.trim()
store.commit()

-- The reply's first line: ms until the next expiry check (-1: never); 1 if the queue still has
-- waiters to serve, `nap` if its head has been left asleep, or else 0; and the answer.
local check_in = -1
if state.cursor or store.unfinished then
  check_in = 0
elseif state.due then
  local naps = state.nap and mail.is_callers(state.head)
  check_in = math.max(math.min(state.due, naps and state.nap or state.due) - now, 1)
  check_in = math.min(check_in, state.watched and WATCH or check_in)
  check_in = state.alarm and math.min(check_in, state.alarm - now) or check_in
end
local queued = store.unfinished and '1' or state.nap and 'nap' or '0'
return mail.send(string.format('%.0f %s %s', check_in, queued, answer or ''))
