-- Removes a job that has not started. Answers 1 if there was one.
-- luacheck: globals request store scheduler policy once, ignore 211/handle

local function cancel()
  local job = store.get('job:' .. request.job)
  if job and not job.holder then
    scheduler.unlink(job)
    policy.drop(job)
    return '1'
  end
end

local function handle()
  return once(cancel)
end
