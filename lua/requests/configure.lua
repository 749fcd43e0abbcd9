-- Stores `limits`, for one `key` or for all. Without `limits` it removes that key's, or all that
-- are stored, and then answers 1 if that takes another request.
-- luacheck: globals request store state index limits scheduler once, ignore 211/handle

local function merge(record)
  for name, value in pairs(request.limits) do
    record[name] = value
  end
  return record
end

local function forget(own)
  index.remove('configured', own)
  store.delete(own)
  scheduler.review(own.name)
end

local function configure()
  local own = request.key and limits.own(request.key)
  if own and request.limits then
    own.id, own.name = 'limits:' .. request.key, request.key
    index.add('configured', merge(own))
    store.put(own)
    scheduler.review(own.name)
  elseif own then
    return own.id and forget(own)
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
