-- Runs a user's commands, if all of `grants` are still held. Redis undoes nothing, so every check
-- comes before any write. The last arguments are each grant's key, and then the commands' words, of
-- which `sizes` says how many each command has. The client refuses a command with more words than
-- `unpack` can pass on. The answer is one of:
--
--   ran <replies>  The replies are also attached in full. A resend gets only this copy of them,
--                  which may leave out long ones.
--   repeated       The request has run before, and its receipt has expired.
--   lost <n>       The nth grant is not held.
--   apart <n>      The nth grant is in another slot.
--   <fault> <n>    The nth command cannot run (see `fault_in`).

local call = require('call')
local sharded = require('channels').sharded
local hash = require('hash')
local mail = require('mail')
local once = require('once')
local request = require('request')
local state_text = require('state_text')
local store = require('store')

local COMMON_ARGUMENTS = 5 -- those that come before a user's data (see call.lua)
local MAX_EXACT = 2 ^ 53 -- a larger integer has been rounded by the time a script sees it
local SHORT_REPLY = 64 -- bytes of a reply that the receipt always keeps
local LONG_REPLIES = 16384 -- bytes that the receipt has for all longer replies together
local REPLY_NOT_KEPT = '-ERR it has run, but its long reply was lost on the way\r\n'

local key, now = call.key, call.now

local function failed(reply)
  return type(reply) == 'table' and reply.err
end

local function is_held(name, grant)
  local state = cjson.decode(redis.call('HGET', name, 'state') or '{}')
  local _, entry = hash.inflate(state)
  entry = entry or cjson.decode(redis.call('HGET', name, grant.id) or '{}')
  return entry.id == grant.id and entry.role == 'hold' and entry.token == grant.token
    and entry.deadline > now and not entry.lingers
    and tonumber(entry.token) > tonumber(state.revoked or 0)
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
  local info = described[name][1]
  return info and { arity = info[2], flags = info[3], subcommands = info[10] or {} }
end

-- Why MULTI would refuse to queue the command, or nil. On Redis 6.2, a script can check neither
-- subcommands nor rights.
local function fault_in(words)
  local about = describe(words[1])
  if about and words[2] and about.subcommands[1] then
    about = describe(words[1] .. '|' .. words[2])
  end
  if not about then
    return 'unknown'
  elseif #words < math.abs(about.arity) or (about.arity > 0 and #words > about.arity) then
    return 'arity'
  end
  for _, flag in ipairs(about.flags) do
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

-- Appends a command's reply to `parts`, encoded in Redis's protocol.
local function add_resp(parts, reply)
  if type(reply) == 'number' and math.abs(reply) >= MAX_EXACT then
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
  redis.call('HSET', key, 'state', state_text)
  local replies, kept, room = {}, {}, LONG_REPLIES
  for i, words in ipairs(commands) do
    local parts = {}
    add_resp(parts, redis.pcall(unpack(words)))
    replies[i] = table.concat(parts)
    room = room - (#replies[i] > SHORT_REPLY and #replies[i] or 0)
    kept[i] = (#replies[i] <= SHORT_REPLY or room >= 0) and replies[i] or REPLY_NOT_KEPT
  end
  mail.reply({ id = request.id, role = 'done' })
  mail.attach(table.concat(replies))
  return 'ran ' .. percent_encode(table.concat(kept))
end

-- A grant can outlast any receipt. So its entry keeps in `serials`, for each sender, the number of
-- the last request that has run under it.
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
    if not is_in_slot(ARGV[COMMON_ARGUMENTS + i]) then
      return 'apart ' .. i
    elseif not is_held(ARGV[COMMON_ARGUMENTS + i], grant) then
      return 'lost ' .. i
    end
  end
  local commands, at = {}, COMMON_ARGUMENTS + #request.grants + 1
  for i, size in ipairs(request.sizes) do
    commands[i], at = { unpack(ARGV, at, at + size - 1) }, at + size
    local fault = fault_in(commands[i])
    if fault then
      return fault .. ' ' .. i
    end
  end
  return is_new() and run(commands) or 'repeated'
end

local function handle()
  return once(transact)
end

return handle
