-- Answers with the figures of a gate or job queue, as JSON. With a `set`, which is `busy` or
-- `configured`, it adds the page of those keys at `cursor`.

local now = require('call').now
local engine = require('engine')
local state = require('hash').state
local index = require('index')
local limits = require('limits')
local request = require('request')
local scheduler = require('scheduler')

local function describe(key)
  local stored = limits.stored_for(key.name)
  local since = key.waiting and scheduler.oldest(key)
  return {
    name = key.name, running = key.running, waiting = key.waiting,
    permits = stored.permits, weight = stored.weight, waited = since and now - since,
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

return handle
