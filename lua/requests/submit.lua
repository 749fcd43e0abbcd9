-- Stores the `job`, unless one with its id is waiting or running. It is refused if `room` jobs wait
-- under its `key` already. The payload is the last argument.

local hash = require('hash')
local once = require('once')
local queue = require('queue')
local request = require('request')
local scheduler = require('scheduler')
local store = require('store')

local MAX_JOBS = 1000000 -- of all keys together

local state = hash.state

local function submit()
  local job = { id = 'job:' .. request.job, key = request.key, text = request.text }
  if store.get(job.id) then
    return
  elseif (state.waiting or 0) + (state.running or 0) >= MAX_JOBS then
    return nil, 'full'
  elseif scheduler.length(job) >= request.room then
    return nil, 'line'
  end
  job.priority = request.priority > 0 and request.priority or nil
  job.ticket = hash.next_number()
  store.put_bytes('payload:' .. request.job, ARGV[6])
  scheduler.insert(job, queue.append)
end

local function handle()
  return once(submit)
end

return handle
