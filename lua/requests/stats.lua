-- Answers with the figures of a gate or job queue, as JSON. With a `set`, which is `busy` or
-- `configured`, it adds the page of those keys at `cursor`.
-- luacheck: globals request state now engine index limits scheduler, ignore 211/handle

local function describe(key)
  local own = limits.own(key.name)
  local since = key.waiting and scheduler.oldest(key)
  return {
    name = key.name, running = key.running, waiting = key.waiting,
    permits = own.permits, weight = own.weight, waited = since and now - since,
  }
end

local function handle()
  engine.advance()
  local answer = {
    running = state.running, waiting = state.waiting, given = state.given, stored = state.stored,
  }
  if request.set then
    answer.keys, answer.cursor = index.scan(request.set, request.cursor, 50)
    for i, key in ipairs(answer.keys) do
      answer.keys[i] = describe(key)
    end
  end
  return cjson.encode(answer)
end
