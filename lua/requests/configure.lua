-- Stores `limits`, for one `key` or for the whole name. Without `limits`, it removes that key's
-- limits, or else all that are stored. It answers 1 if removing the rest takes another request.
-- `configured` is the set of the keys' stored limits.

local state = require('hash').state
local index = require('index')
local limits = require('limits')
local once = require('once')
local request = require('request')
local scheduler = require('scheduler')
local store = require('store')

local function merge(record)
  for name, value in pairs(request.limits) do
    record[name] = value
  end
  return record
end

local function forget(of_key)
  index.remove('configured', of_key)
  store.delete(of_key)
  scheduler.review(of_key.name)
end

local function configure()
  local of_key = request.key and limits.stored_for(request.key)
  if of_key and request.limits then
    of_key.id, of_key.name = 'limits:' .. request.key, request.key
    index.add('configured', merge(of_key))
    store.put(of_key)
    scheduler.review(of_key.name)
  elseif of_key then
    return of_key.id and forget(of_key)
  elseif request.limits then
    scheduler.change_limits(function() state.stored = merge(state.stored or {}) end)
  else
    scheduler.change_limits(function() state.stored = nil end)
    for _, each in ipairs((index.scan('configured', nil, 40))) do
      forget(each)
    end
    return state.configured and '1'
  end
end

local function handle()
  return once(configure)
end

return handle
