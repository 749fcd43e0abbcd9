-- The length of the queue, and the policy's own figures.
-- luacheck: globals state policy engine, ignore 211/handle

local function handle()
  engine.advance()
  return state.length .. ' ' .. policy.status()
end
