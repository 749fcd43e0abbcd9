-- Joins the queue of a held mutex without building the engine, which takes longer than the work.
-- It must leave exactly what the engine would: the model test runs both, and compares.
-- luacheck: globals request state inflated now number read write link status_of

if request.thin and request.room and not (request.ticket or request.anew or request.place)
  and state.kind == 'lock' and not (inflated or state.cursor or state.nap or state.woken)
  and state.owner and state.owner ~= request.entry.owner and state.length < request.room
  and now < state.due and state.due <= now + request.lease and not read(request.id)
  and (state.stale or 0) <= now
then
  local entry, deadline = request.entry, now + request.lease
  local tail = state.tail and read(state.tail)
  entry.id, entry.seq, entry.since, entry.deadline = request.id, request.seq, now, deadline
  entry.stamp = number()
  entry.ticket = entry.stamp
  link(state, tail, entry, nil)
  state.live, state.horizon = state.live + 1, math.max(state.horizon, deadline)
  state.shortest = math.min(state.shortest or request.lease, request.lease)
  write(cjson.encode(state), { entry, tail })
  return string.format('%.0f 0 \n%s', state.due - now, status_of(entry))
end
