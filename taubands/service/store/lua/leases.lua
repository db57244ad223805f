local MAX_TRIES = 3
local HOMES_KEPT = 64
local SHORTEST_PAUSE_MS, LONGEST_PAUSE_MS = 250, 15000

local function decode(text)
  return text and cjson.decode(text)
end

-- The ticket fences: a try whose lease has ended can change nothing.
local function held(a)
  local lease = decode(call('HGET', key('job', a.id, 'running'), a.holder))
  return lease and lease.ticket == a.ticket and lease
end

local function entry_at(id, position)
  return decode(call('HGET', key('job', id, 'parts'), position))
end

local function show_round_progress(id)
  local completed = tonumber(call('HGET', key('job', id), 'units_done'))
  for _, lease in ipairs(call('HVALS', key('job', id, 'running'))) do
    completed = completed + cjson.decode(lease).units_done
  end
  call('HSET', key('job', id), 'completed', completed)
end

-- A worker gets a position that it ran before if it can, since it may have that shard in its cache.
local function take_position(id, worker)
  local queue, homes = key('job', id, 'queue'), decode(call('HGET', key('job', id, 'homes'), worker)) or {}
  for _, position in ipairs(homes) do
    if call('ZREM', queue, position) == 1 then return position end
  end
  local position = tonumber(call('ZPOPMIN', queue)[1])
  if call('HEXISTS', key('job', id), 'next_part') == 1 then
    if #homes == HOMES_KEPT then table.remove(homes, 1) end
    table.insert(homes, position)
    call('HSET', key('job', id, 'homes'), worker, cjson.encode(homes))
  end
  return position
end

local function start_afresh(id, first_part)
  drop_parts(id)
  call('DEL', key('job', id, 'blobs'))
  add_part(id, 0, first_part, 0)
end

local function start(job, a)
  if job.status == 'queued' then
    set_status(job, 'running')
    write(key('job', job.id), {started_at = now, version = a.version, phase = 'starting'})
    call('ZADD', key('deadlines'), now + job.time_limit_ms, job.id)
    observe('wait', now - job.created_at)
  elseif job.version ~= a.version then
    -- What parts pass to each other is private to a release, so after an upgrade the job starts afresh.
    start_afresh(job.id, a.first_part)
    call('HSET', key('job', job.id), 'version', a.version)
  end
end

local function resume_postponed_jobs()
  for _, id in ipairs(due('postponed')) do
    call('ZREM', key('postponed'), id)
    make_ready(id)
  end
end

local function lease_next_part(a)
  adopt_ready_jobs()
  resume_postponed_jobs()
  local id = next_job()
  if not id then return end
  start(fields(key('job', id)), a)
  -- A ticket names the files of a try. Even if a failover has lost the last count, none comes twice.
  local ticket = math.max(now, (call('HGET', key('job', id), 'tickets') or 0) + 1)
  local lease = {position = take_position(id, a.worker), ticket = ticket, since = now, units_done = 0}
  if call('EXISTS', key('job', id, 'queue')) == 0 then make_unready(id) end
  call('HSET', key('job', id), 'tickets', ticket)
  call('HSET', key('job', id, 'running'), a.holder, cjson.encode(lease))
  call('HSET', key('holders'), a.holder, id)
  call('SADD', key('running', owner_of(id)), a.holder)
  return id
end

function operations.claim(a)
  if call('EXISTS', key('retired', a.worker)) == 1 then return {} end
  -- A holder whose last claim went unanswered gets the same part again.
  local id = call('HGET', key('holders'), a.holder) or lease_next_part(a)
  if not id then return {} end
  call('ZADD', key('leases'), now + a.lease_ms, a.holder)
  local lease = decode(call('HGET', key('job', id, 'running'), a.holder))
  return {job_id = id, ticket = lease.ticket, part = entry_at(id, lease.position).part}
end

function operations.renew(a)
  local lease = held(a)
  if not lease then return {held = false} end
  call('ZADD', key('leases'), now + a.lease_ms, a.holder)
  if a.progress and call('HEXISTS', key('job', a.id), 'next_part') == 1 then
    local share = math.min(a.progress.completed / math.max(a.progress.total, 1), 1)
    lease.units_done = math.floor(entry_at(a.id, lease.position).units * share + 1e-9)
    call('HSET', key('job', a.id, 'running'), a.holder, cjson.encode(lease))
    show_round_progress(a.id)
  elseif a.progress then
    write(key('job', a.id), a.progress)
  end
  return {held = true}
end

-- Returns the files that no name refers to any more.
local function commit_blobs(a)
  local blobs, freed = key('job', a.id, 'blobs'), {}
  local function free(name)
    local old = call('HGET', blobs, name)
    if old and old:sub(1, 1) == '@' then table.insert(freed, old:sub(2)) end
    call('HDEL', blobs, name)
  end
  for _, name in ipairs(a.result_bytes and call('HKEYS', blobs) or a.discarded) do free(name) end
  for i, name in ipairs(a.saved) do
    free(name)
    call('HSET', blobs, name, ARGV[2 + i])
  end
  return freed
end

local function succeed(job, result_bytes)
  local total = math.max(tonumber(job.total or 0), 1)
  write(key('job', job.id), {size_bytes = result_bytes, phase = 'done', completed = total, total = total})
  call('HINCRBY', key('usage'), job.owner, result_bytes)
  close(job, 'succeeded')
end

local function fan_out(id, round)
  local total = 0
  for i, part in ipairs(round.parts) do
    add_part(id, i - 1, part, round.units[i])
    total = total + round.units[i]
  end
  write(key('job', id), {next_part = round.next_part, phase = round.phase, units_done = 0, total = total})
end

function operations.finish(a)
  local lease = held(a)
  if not lease then return {held = false} end
  local record, units = key('job', a.id), entry_at(a.id, lease.position).units
  local freed = commit_blobs(a)
  end_lease(a.id, a.holder)
  call('HDEL', key('job', a.id, 'parts'), lease.position)
  charge(a.id, lease)
  if a.result_bytes then
    write(record, {warnings = a.warnings})
    succeed(fields(record), a.result_bytes)
    return {held = true}
  end
  if a.round then fan_out(a.id, a.round) else call('HINCRBY', record, 'units_done', units) end
  show_round_progress(a.id)
  if call('EXISTS', key('job', a.id, 'parts')) == 0 then
    add_part(a.id, 0, call('HGET', record, 'next_part'), 0)
    call('HDEL', record, 'next_part')
  end
  return {held = true, freed = freed}
end

function operations.fail(a)
  if held(a) then close(fields(key('job', a.id)), 'failed', a.failure) end
  return {}
end

local function count_retry(id)
  call('HINCRBY', key('job', id), 'retries', 1)
  count('retries')
end

-- Queues a holder's part again. With a failure it costs a try, and the last try fails the job with that.
local function take_back(holder, failure)
  local id = call('HGET', key('holders'), holder)
  if not id then return end
  local lease = decode(call('HGET', key('job', id, 'running'), holder))
  local entry = entry_at(id, lease.position)
  end_lease(id, holder)
  if failure then
    charge(id, lease)
    entry.lost = entry.lost + 1
    if entry.lost >= MAX_TRIES then
      close(fields(key('job', id)), 'failed', failure)
      return id
    end
    call('HSET', key('job', id, 'parts'), lease.position, cjson.encode(entry))
    count_retry(id)
  end
  enqueue(id, lease.position)
  return id
end

function operations.give_back(a)
  return {id = take_back(a.holder, a.failure)}
end

-- The file store has failed a part. Its job waits without a worker, for longer each time, at no cost in tries.
function operations.postpone(a)
  local lease = held(a)
  if not lease then return {} end
  local entry = entry_at(a.id, lease.position)
  entry.stalls = (entry.stalls or 0) + 1
  -- Time in the queue does not count, or two passing faults far apart would end a job.
  entry.stalled_ms = (entry.stalled_ms or 0) + now - lease.since
  if entry.stalls >= MAX_TRIES and entry.stalled_ms >= a.patience_ms then return operations.fail(a) end
  local pause = math.min(SHORTEST_PAUSE_MS * 2 ^ (entry.stalls - 1), LONGEST_PAUSE_MS)
  entry.stalled_ms = entry.stalled_ms + pause
  call('HSET', key('job', a.id, 'parts'), lease.position, cjson.encode(entry))
  call('ZADD', key('postponed'), 'GT', now + pause, a.id)
  make_unready(a.id)
  charge_name(owner_of(a.id), now - lease.since) -- The job keeps its place among its name's.
  count_retry(a.id)
  take_back(a.holder)
  return {}
end

-- What an earlier part saved is gone, as after a restore, or a failover that lost the last writes.
function operations.restart(a)
  if not held(a) then return {} end
  if call('HINCRBY', key('job', a.id), 'restarts', 1) >= MAX_TRIES then return operations.fail(a) end
  start_afresh(a.id, a.first_part)
  count_retry(a.id)
  return {}
end

function operations.reap(a)
  resume_postponed_jobs()
  if call('EXISTS', key('leases')) == 0 then return {} end
  -- If nobody has reaped for a while, Redis may have been away: live holders get time to renew.
  if now - (call('GET', key('reaped_at')) or 0) > a.gap_ms then
    for _, holder in ipairs(call('ZRANGE', key('leases'), 0, -1)) do
      call('ZADD', key('leases'), 'GT', now + a.grace_ms, holder)
    end
  end
  call('SET', key('reaped_at'), now)
  local ids = {}
  for _, holder in ipairs(due('leases')) do table.insert(ids, take_back(holder, a.failure) or nil) end
  return {ids = ids}
end

function operations.announce(a)
  if call('EXISTS', key('retired', a.worker)) == 1 then return {} end
  call('ZREMRANGEBYSCORE', key('workers'), '-inf', now)
  call('ZADD', key('workers'), now + a.for_ms, a.holder)
  return {}
end
