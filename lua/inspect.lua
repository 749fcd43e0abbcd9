-- A script that reads one page of a name's records, whatever its kind, and changes nothing. It
-- answers with the time, the cursor of the next page (0 if there is none), and the records.

local call = require('call')
local hash = require('hash')
local request = require('request')

local reply = hash.refusal
if not reply then
  local index = require('index')
  local records = { cjson.encode(hash.state), hash.thin_holder and cjson.encode(hash.thin_holder) }
  local cursor
  if hash.state.dlock > 1 then -- there may be a million jobs, so read only the entries
    local page
    page, cursor = index.scan('leased', request.cursor ~= '0' and request.cursor or nil, 200)
    for i, record in ipairs(page) do
      records[i + 1] = cjson.encode(record)
    end
  else
    local page = redis.call('HSCAN', call.key, request.cursor, 'COUNT', 500)
    local fields = page[2]
    cursor = page[1]
    for i = 1, #fields, 2 do
      if fields[i] ~= 'state' then
        records[#records + 1] = fields[i + 1]
      end
    end
  end
  reply = string.format('-1 0 %.0f %s [%s]', call.now, cursor or '0', table.concat(records, ','))
end
return reply
