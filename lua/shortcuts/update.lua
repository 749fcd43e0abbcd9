-- Hands a mutex from its only holder to a head that is owed it without building the engine.
-- It must leave exactly what the engine would: the model test runs both, and compares.
-- luacheck: globals key request state inflated now number read write unlink owed
-- luacheck: globals channel_of status_of publish listens outlasts

if request.thin == 'free' and state.kind == 'lock' and state.head
  and not (inflated or state.cursor or state.readers or state.lingering) and now < state.due
  and (state.stale or 0) <= now and not outlasts()
then
  local head = read(state.head)
  local holder = owed(head) and head.mode == 'exclusive' and not head.named and read(request.id)
  if holder and holder.role == 'hold' and holder.count == state.held then
    local after, channel = head.next and read(head.next), channel_of(head.id)
    if not (after and after.owner == head.owner) and listens(channel) then
      unlink(state, nil, head, after)
      head.role, head.token, head.since = 'hold', number(), now
      state.held, state.owner, state.token = head.count, head.owner, head.token
      state.live, state.newest = state.live - 1, head.id
      redis.call('HDEL', key, holder.id) -- first, so that a full Redis lets the rest through
      write(cjson.encode(state), { head, after })
      publish(channel, status_of(head))
      local left = { id = holder.id, role = 'left', stamp = holder.stamp }
      return string.format('%.0f 0 \n%s', state.due - now, status_of(left))
    end
  end
end
