-- Stores a job, unless one with its id is waiting or running. Its payload is the last argument.
-- luacheck: globals request store state number queue scheduler once, ignore 211/handle

local MOST = 1000000 -- jobs, of all keys together

local function submit()
  local job = { id = 'job:' .. request.job, key = request.key, text = request.text }
  if store.get(job.id) then
    return
  elseif (state.waiting or 0) + (state.running or 0) >= MOST then
    return nil, 'full'
  elseif scheduler.length(job) >= request.room then
    return nil, 'line'
  end
  job.priority, job.ticket = request.priority > 0 and request.priority or nil, number()
  store.put_bytes('payload:' .. request.job, ARGV[4])
  scheduler.insert(job, queue.append)
end

local function handle()
  return once(submit)
end
