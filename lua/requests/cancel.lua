-- Removes the `job`, if it has not started. Answers 1 if it did.

local once = require('once')
local jobs = require('policies/jobs')
local request = require('request')
local scheduler = require('scheduler')
local store = require('store')

local function cancel()
  local job = store.get('job:' .. request.job)
  if job and not job.holder then
    scheduler.unlink(job)
    jobs.delete_job(job)
    return '1'
  end
end

local function handle()
  return once(cancel)
end

return handle
