-- Every change of state is one call of this script, so it is atomic and, with appendfsync always, durable.
-- ARGV holds the name of an operation, its arguments as JSON, and any binary values. Times are
-- milliseconds on the server's clock, which is the only clock that leases and deadlines depend on.
--
--   dataset:ID, job:ID          hashes: the records
--   datasets:NAME, jobs:NAME    sorted ids of what an API key's name owns; also jobs:NAME:STATUS
--   dataset:ID:jobs             the unfinished jobs that use a dataset
--   job:ID:parts                position -> a part of the current round that has not finished
--   job:ID:queue                the positions that wait for a worker
--   job:ID:running              holder (a pool process) -> the position that it runs
--   job:ID:homes                worker -> the positions that it ran last
--   job:ID:blobs                name -> '=' and the bytes, or '@' and a path in the file store
--   names, ready:NAME           names with a waiting part, and their jobs, by the worker time that they had
--   share:NAME, running:NAME    a busy name's worker time and the clock of its jobs; its holders
--   postponed                   job -> when it is ready again, after the file store has failed it
--   leases, holders             holder -> when its lease ends; holder -> its job
--   deadlines, expiries         job -> when it times out; when it is deleted
--   webhooks, untidy            jobs whose webhook is due; jobs and deleted datasets whose files need tidying
--   undeleted                   those whose files the file store did not remove at the last try

local call = redis.call
local operations = {}
local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function key(...)
  return 'taubands:' .. table.concat({...}, ':')
end

local function fields(hash)
  local flat, values = call('HGETALL', hash), {}
  for i = 1, #flat, 2 do values[flat[i]] = flat[i + 1] end
  return values
end

local function write(hash, values)
  for name, value in pairs(values) do call('HSET', hash, name, value) end
end

local function due(set)
  return call('ZRANGEBYSCORE', key(set), '-inf', now, 'LIMIT', 0, 200)
end

local function count(metric, amount)
  call('HINCRBYFLOAT', key('metrics'), metric, amount or 1)
end

local function stored_bytes(owner)
  return tonumber(call('HGET', key('usage'), owner) or 0)
end

-- The id that an earlier request with this record's Idempotency-Key made, or this very call if it is resent.
local function repeated(kind, record)
  if call('EXISTS', key(kind, record.id)) == 1 then return record.id end
  return record.idempotency_key and call('HGET', key('idempotency', record.owner), record.idempotency_key)
end

local function enlist(kind, record)
  record.created_at = now
  write(key(kind, record.id), record)
  call('ZADD', key(kind .. 's', record.owner), 0, record.id)
  call('HINCRBY', key('usage'), record.owner, record.size_bytes)
  if record.idempotency_key then
    call('HSET', key('idempotency', record.owner), record.idempotency_key, record.id)
  end
end

local function delist(kind, record)
  call('DEL', key(kind, record.id))
  call('ZREM', key(kind .. 's', record.owner), record.id)
  call('HINCRBY', key('usage'), record.owner, 0 - record.size_bytes)
  if record.idempotency_key then call('HDEL', key('idempotency', record.owner), record.idempotency_key) end
end
