-- Every step on the state of one name. KEYS: meta, log, lease, and then the hash of each part.
-- ARGV: the step, the format's version, the check value of the secret, and the step's own.
-- A step's first write must be one that needs memory: only that one is refused by a full server.

local META, LOG, LEASE, FIRST_PART = KEYS[1], KEYS[2], KEYS[3], 4
local step, version, check = ARGV[1], ARGV[2], ARGV[3]
local LEASE_MS = 3000
-- What Redis needs for an entry of the log, beside its batch.
local ENTRY_BYTES = 100
local call = redis.call

local meta = {}
local fields = call('HGETALL', META)
for at = 1, #fields, 2 do
  meta[fields[at]] = fields[at + 1]
end

local function set(changes)
  for field, value in pairs(changes) do
    meta[field] = type(value) == 'number' and string.format('%.0f', value) or value
    call('HSET', META, field, meta[field])
  end
end

local function epoch_of(position)
  return tonumber(string.match(position, '^%d+'))
end

local function count_records()
  local count = 0
  for at = FIRST_PART, #KEYS do
    count = count + call('HLEN', KEYS[at])
  end
  return count
end

-- False if a hash was evicted, or someone else has deleted from one.
local function is_intact()
  return count_records() == tonumber(meta.records)
end

local function reply(outcome, rest)
  local held = call('EXISTS', LEASE)
  return { outcome, meta.epochs or 0, meta.position or '0-0', meta.whole or 0, held, rest or {} }
end

local function append(position, batch, limit)
  local bytes = call('XLEN', LOG) > 0 and tonumber(meta.log_bytes) or 0
  call('XADD', LOG, position, 'after', meta.position, 'batch', batch)
  bytes = bytes + #batch + ENTRY_BYTES
  while bytes > limit and call('XLEN', LOG) > 1 do
    local oldest = call('XRANGE', LOG, '-', '+', 'COUNT', 1)[1]
    call('XDEL', LOG, oldest[1])
    bytes = bytes - #oldest[2][4] - ENTRY_BYTES
  end
  set({ position = position, log_bytes = bytes })
end

local function apply(batch)
  local at, count = 1, tonumber(meta.records)
  while at <= #batch do
    local part, name, value
    part, name, value, at = struct.unpack('<I2I4c0I4c0', batch, at)
    if value == '' then
      count = count - call('HDEL', KEYS[FIRST_PART + part], name)
    else
      count = count + call('HSET', KEYS[FIRST_PART + part], name, value)
    end
  end
  set({ records = count })
end

local steps = {}

function steps.identity()
  return reply('ok', { meta.check, meta.created, meta.secret or '' })
end

function steps.open(created, secret)
  if not meta.version then
    set({ version = version, check = check, created = created, epochs = 0, position = '0-0' })
    set({ whole = 0, records = 0, log_bytes = 0, secret = secret ~= '' and secret or nil })
    -- What is left of an earlier state is of no use without its identity.
    call('UNLINK', unpack(KEYS, 2))
  elseif meta.check == check and secret == '' and meta.secret then
    call('HDEL', META, 'secret')
  end
  return steps.identity()
end

function steps.head()
  meta.whole = is_intact() and meta.whole or 0
  return reply('ok')
end

-- The caller has chosen `epoch` above the counter that it saw, so a late copy does nothing.
function steps.reserve(epoch)
  if tonumber(epoch) <= tonumber(meta.epochs) then
    return reply('taken')
  end
  set({ epochs = epoch })
  return reply('ok')
end

function steps.claim(epoch, holder, limit)
  if tonumber(epoch) <= tonumber(meta.epochs) then
    return reply('taken')
  end
  -- This write needs no memory, so a full server takes the claim, and the node can load and send.
  call('DEL', LEASE)
  append(epoch .. '-0', '', tonumber(limit))
  set({ epochs = epoch, holder = holder })
  if not is_intact() then
    set({ whole = 0, records = count_records() })
  end
  call('SET', LEASE, epoch, 'PX', LEASE_MS)
  return reply('ok')
end

-- The position is already `to` if an earlier copy of this batch has arrived. An empty batch is
-- no entry: it may follow or precede any other, whether that has arrived or not.
function steps.write(holder, from, to, whole, batch, limit)
  if epoch_of(meta.position) > epoch_of(from) then
    return reply('fenced')
  end
  if meta.holder ~= holder or (meta.position ~= from and meta.position ~= to) or not is_intact() then
    return reply('behind')
  end
  if meta.position == from and batch ~= '' then
    append(to, batch, tonumber(limit))
    apply(batch)
  end
  if meta.whole ~= whole then
    set({ whole = whole })
  end
  call('SET', LEASE, epoch_of(from), 'PX', LEASE_MS)
  return reply('ok')
end

-- Gives the position that it reaches, and then the batches that lead there.
function steps.changes(position, limit)
  local found, bytes = { position }, 0
  while found[1] ~= meta.position and bytes < tonumber(limit) do
    local entry = call('XRANGE', LOG, '(' .. found[1], '+', 'COUNT', 1)[1]
    if not entry or entry[2][2] ~= found[1] then
      return reply('behind')
    end
    found[1], found[#found + 1] = entry[1], entry[2][4]
    bytes = bytes + #entry[2][4] + ENTRY_BYTES
  end
  return reply('ok', found)
end

function steps.release(holder)
  if meta.holder == holder then
    call('DEL', LEASE)
  end
  return reply('ok')
end

if meta.version and meta.version ~= version then
  return { 'version', 0, '0-0', 0, 0, { meta.version } }
end
if step ~= 'open' and (not meta.version or (step ~= 'identity' and meta.check ~= check)) then
  return { 'behind', 0, '0-0', 0, 0, {} }
end
return steps[step](unpack(ARGV, 4))
