-- Reads one page of a name's records, whatever its kind, and changes nothing.
-- luacheck: globals key request now

local page = redis.call('HSCAN', key, request.cursor, 'COUNT', 500)
local records = {}
for i = 2, #page[2], 2 do
  records[#records + 1] = page[2][i]
end
return string.format('-1 0 %d %s [%s]', now, page[1], table.concat(records, ','))
