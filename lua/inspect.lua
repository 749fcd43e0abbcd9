-- Reads one page of a name's records, whatever its kind, and changes nothing.
-- luacheck: globals key request now state inflated index

local cursor
local found = { cjson.encode(state), inflated and cjson.encode(inflated) or nil }
if state.dlock > 1 then
  local page
  page, cursor = index.scan('leased', request.cursor ~= '0' and request.cursor or nil, 200)
  for i, record in ipairs(page) do
    found[i + 1] = cjson.encode(record)
  end
else
  local page = redis.call('HSCAN', key, request.cursor, 'COUNT', 500)
  cursor = page[1]
  for i = 2, #page[2], 2 do
    if page[2][i - 1] ~= 'state' then
      found[#found + 1] = page[2][i]
    end
  end
end
return string.format('-1 0 %.0f %s [%s]', now, cursor or '0', table.concat(found, ','))
