-- The engine's waiters are workers, and each grant comes with the job whose turn it is. A job is
-- the record `job:<id>`, and its payload is the field `payload:<id>`.
-- luacheck: globals store state now queue scheduler, ignore 241/policy

local policy = scheduler.policy('jobs')

-- An entry that `claims` a job takes the place of the hold that has it under the token `from`.
function policy.replaces(entry)
  local job = entry.claims and store.get('job:' .. entry.claims)
  local holder = job and job.holder and store.get(job.holder)
  return holder and holder.token == entry.from and holder.deadline > now and holder
end

function policy.reenters(entry)
  return policy.replaces(entry) and true
end

function policy.admits(entry)
  local job = not entry.claims and scheduler.next()
  return job and scheduler.admits(job)
end

local function begin_job(entry)
  local holder = policy.replaces(entry)
  local job = holder and store.get(holder.job) or scheduler.next()
  if holder then
    holder.job = nil
  else
    scheduler.unlink(job)
    scheduler.start(job)
  end
  entry.job, entry.key, job.holder = job.id, job.key, entry.id
  store.put(job)
end

function policy.drop(job)
  store.delete(job)
  store.delete({ id = 'payload' .. string.sub(job.id, 4) })
end

local function end_job(entry)
  local job = store.get(entry.job)
  entry.job, job.holder = nil, nil
  if entry.finished then
    policy.drop(job)
  else
    scheduler.insert(job, queue.prepend)
  end
  scheduler.occupy(job, -1)
end

function policy.change(entry, holds)
  if holds > 0 then
    begin_job(entry)
  elseif entry.job then
    end_job(entry)
  end
end

-- An attempt counts once its worker is sent the job: one that gave up just then has tried nothing.
function policy.attachment(entry)
  local job, counter = store.get(entry.job), entry.claims and 'claims' or 'attempts'
  if not entry.attempt then
    job[counter] = (job[counter] or 0) + 1
    entry.attempt = job[counter]
    store.put(job)
  end
  local id = string.sub(job.id, 5)
  local heading = string.format('%s %s %.0f %s\n', id, job.key, entry.attempt, job.text or '')
  return heading .. store.get_bytes('payload:' .. id)
end

-- A full Redis must let workers in, since only they can make room.
function policy.finish()
  store.grows = false
  scheduler.finish(queue.head(), state.busy)
end
