-- The length of the queue, or of the condition `list`, and the policy's own figures.
-- luacheck: globals request store state policy engine, ignore 211/handle

local function handle()
  engine.advance()
  if policy.finish then
    policy.finish()
  end
  local list = request.list and (store.get(request.list) or { length = 0 }) or state
  return list.length .. ' ' .. policy.status()
end
