-- Runs a user's commands, if all of `grants` are still held. Their words are the last arguments,
-- and `sizes` says how many each has. Redis undoes nothing, so every check comes before any write.
-- Answers `ran`, or else a reason and the number of the grant or command at fault. The replies are
-- attached, and the answer has a copy of the short ones, which is all that a resend gets.
-- luacheck: globals key text request now inflate sharded store mail once, ignore 211/handle

local EXACT = 2 ^ 53 -- a larger integer has been rounded by the time a script sees it
local SHORT, ROOM = 64, 16384 -- bytes: of a reply that is always kept, and for all longer ones
local UNKEPT = '-ERR it has run, but its long reply was lost on the way\r\n'

local function failed(reply)
  return type(reply) == 'table' and reply.err
end

local function is_held(name, grant)
  local summary = cjson.decode(redis.call('HGET', name, 'state') or '{}')
  local _, entry = inflate(summary)
  entry = entry or cjson.decode(redis.call('HGET', name, grant.id) or '{}')
  return entry.id == grant.id and entry.role == 'hold' and entry.token == grant.token
    and entry.deadline > now and not entry.lingers
    and tonumber(entry.token) > tonumber(summary.revoked or 0)
end

-- A script may use any slot on its node. And on Valkey 9.1, one command that spans two slots makes
-- all later scripts on that node fail, so slots are compared beforehand.
local function is_in_slot(name)
  return not sharded
    or redis.call('CLUSTER', 'KEYSLOT', name) == redis.call('CLUSTER', 'KEYSLOT', key)
end

local described = {}

local function describe(name)
  name = string.lower(name)
  described[name] = described[name] or redis.call('COMMAND', 'INFO', name)
  return described[name][1]
end

-- What MULTI would refuse to queue. Redis 6.2 tells of neither subcommands nor rights.
local function fault_in(words)
  local about = describe(words[1])
  if about and words[2] and about[10] and about[10][1] then
    about = describe(words[1] .. '|' .. words[2])
  end
  if not about then
    return 'unknown'
  elseif #words < math.abs(about[2]) or (about[2] > 0 and #words > about[2]) then
    return 'arity'
  end
  for _, flag in ipairs(about[3]) do
    if (flag.ok or flag) == 'noscript' then
      return 'noscript'
    end
  end
  local known, allowed = pcall(redis.acl_check_cmd, unpack(words))
  if known and not allowed then
    return 'denied'
  end
  local keys = sharded and redis.pcall('COMMAND', 'GETKEYS', unpack(words)) or {}
  if failed(keys) and not string.find(keys.err, 'no key arguments') then
    return 'keys'
  end
  for _, other in ipairs(keys) do
    if not is_in_slot(other) then
      return 'slot'
    end
  end
end

local function add_resp(parts, reply)
  if type(reply) == 'number' and math.abs(reply) >= EXACT then
    reply = { err = 'ERR it has run, but its reply is too large a number for a script' }
  end
  if type(reply) == 'number' then
    parts[#parts + 1] = string.format(':%.0f\r\n', reply)
  elseif type(reply) == 'string' then
    parts[#parts + 1] = '$' .. #reply .. '\r\n' .. reply .. '\r\n'
  elseif not reply then
    parts[#parts + 1] = '$-1\r\n'
  elseif reply.err or reply.ok then
    local line = string.gsub(reply.err or reply.ok, '[\r\n]', ' ')
    parts[#parts + 1] = (reply.err and '-' or '+') .. line .. '\r\n'
  else
    parts[#parts + 1] = '*' .. #reply .. '\r\n'
    for _, item in ipairs(reply) do
      add_resp(parts, item)
    end
  end
end

-- The answer is kept for a resend, in a record that has to be valid JSON.
local function percent_encode(bytes)
  return (string.gsub(bytes, '[^ -$&-~]', function(byte)
    return string.format('%%%02X', string.byte(byte))
  end))
end

local function run(commands)
  -- A full Redis judges a script by its first write, so this makes it refuse all or none.
  redis.call('HSET', key, 'state', text)
  local replies, kept, room = {}, {}, ROOM
  for i, words in ipairs(commands) do
    local parts = {}
    add_resp(parts, redis.pcall(unpack(words)))
    replies[i] = table.concat(parts)
    room = room - (#replies[i] > SHORT and #replies[i] or 0)
    kept[i] = (#replies[i] <= SHORT or room >= 0) and replies[i] or UNKEPT
  end
  mail.reply({ id = request.id, role = 'done' })
  mail.attach(table.concat(replies))
  return 'ran ' .. percent_encode(table.concat(kept))
end

-- A grant can outlast any receipt, so its entry remembers which requests have run under it.
local function is_new()
  local hold = store.get(request.grants[1].id)
  hold.serials = hold.serials or {}
  if request.serial > (hold.serials[request.id] or 0) then
    hold.serials[request.id] = request.serial
    store.put(hold)
    return true
  end
end

local function transact()
  -- While the slot migrates, a key that does not exist is out of reach.
  if sharded and failed(redis.pcall('EXISTS', key, key .. ':')) then
    error({ err = 'TRYAGAIN the slot is migrating' })
  end
  for i, grant in ipairs(request.grants) do
    if not is_in_slot(ARGV[3 + i]) then
      return 'apart ' .. i
    elseif not is_held(ARGV[3 + i], grant) then
      return 'lost ' .. i
    end
  end
  local commands, at = {}, 4 + #request.grants
  for i, size in ipairs(request.sizes) do
    commands[i], at = { unpack(ARGV, at, at + size - 1) }, at + size
    local fault = fault_in(commands[i])
    if fault then
      return fault .. ' ' .. i
    end
  end
  return is_new() and run(commands) or 'late'
end

local function handle()
  return once(transact)
end
