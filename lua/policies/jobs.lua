-- A job queue. The engine's waiters are workers, and each grant comes with the job whose turn it
-- is. A job is the record `job:<id>`, and its payload is the field `payload:<id>`. While a job
-- runs, its `holder` is the worker's entry, and that entry's `job` is the job.

local now = require('call').now
local state = require('hash').state
local queue = require('queue')
local scheduler = require('scheduler')
local store = require('store')

local MAX_ATTACHED = 1024 -- bytes. A worker fetches a larger payload itself, with payload.lua.

local policy = scheduler.policy('jobs')

-- A worker may take a running job over from another. Its entry then names the job in `claims`, and
-- the other's token in `from`. Returns the hold that such an entry replaces, if that is still
-- valid.
local function replaced_by(entry)
  local job = entry.claims and store.get('job:' .. entry.claims)
  local holder = job and job.holder and store.get(job.holder)
  return holder and holder.token == entry.from and holder.deadline > now and holder
end

function policy.reenters(entry)
  local holder = replaced_by(entry)
  return holder, nil, holder
end

function policy.admits(entry)
  local job = not entry.claims and scheduler.next()
  return job and scheduler.admits(job)
end

local function begin_job(entry)
  local holder = replaced_by(entry)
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

function policy.delete_job(job)
  store.delete(job)
  store.delete({ id = 'payload' .. string.sub(job.id, 4) })
end

-- A job that its worker has not `finished` goes back to the front of its line.
local function end_job(entry)
  local job = store.get(entry.job)
  entry.job, job.holder = nil, nil
  if entry.finished then
    policy.delete_job(job)
  else
    job.returned = entry.attempt and now or job.returned -- from when its next wait is counted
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

-- The job, as its worker is sent it. Only now does the attempt count, because a worker that gave up
-- just as it was granted has tried nothing. Take-overs are counted apart, in `job.claims`.
function policy.attachment(entry)
  local job, counter = store.get(entry.job), entry.claims and 'claims' or 'attempts'
  if not entry.attempt then
    job[counter] = (job[counter] or 0) + 1
    entry.attempt = job[counter]
    store.put(job)
  end
  local id = string.sub(job.id, 5)
  local payload = store.get_bytes('payload:' .. id)
  local waited = math.max(entry.since - (job.returned or math.floor(job.ticket / 1000)), 0)
  local heading =
    string.format('%s %s %.0f %s %.0f', id, job.key, entry.attempt, job.text or '', waited)
  return heading .. (#payload > MAX_ATTACHED and ' large\n' or '\n' .. payload)
end

-- A full Redis must let workers in, since only they can make room.
function policy.finish()
  store.grows = false
  scheduler.finish(queue.head(), state.busy)
end

return policy
