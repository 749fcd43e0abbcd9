-- Reads one page of a name's records, whatever its kind, and changes nothing.
-- luacheck: globals key request now state inflated

local page = redis.call('HSCAN', key, request.cursor, 'COUNT', 500)
local found = { cjson.encode(state), inflated and cjson.encode(inflated) or nil }
for i = 2, #page[2], 2 do
  if page[2][i - 1] ~= 'state' then
    found[#found + 1] = page[2][i]
  end
end
return string.format('-1 0 %.0f %s [%s]', now, page[1], table.concat(found, ','))
