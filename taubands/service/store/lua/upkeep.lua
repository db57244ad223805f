local function count_queued(jobs)
  local parts = 0
  for _, id in ipairs(call('ZRANGE', jobs, 0, -1)) do parts = parts + call('ZCARD', key('job', id, 'queue')) end
  return parts
end

function operations.survey()
  adopt_ready_jobs()
  local waiting = 0
  for _, owner in ipairs(call('ZRANGE', key('names'), 0, -1)) do
    waiting = waiting + count_queued(key('ready', owner))
  end
  return {
    waiting_parts = waiting,
    postponed_parts = count_queued(key('postponed')),
    running_parts = call('ZCARD', key('leases')),
    workers = call('ZCOUNT', key('workers'), now, '+inf'),
  }
end

-- A file may go only on the word of the primary, and of the database that the file store belongs to.
local function is_foreign(mark)
  return mark and call('GET', key('store-id')) ~= mark
end

function operations.is_orphan(a)
  return {orphan = not is_foreign(a.mark) and call('EXISTS', key('dataset', a.id)) == 0}
end

function operations.files_to_keep(a)
  if is_foreign(a.mark) or is_open({status = call('HGET', key('job', a.id), 'status')}) then
    return {all = true}
  end
  local paths = {}
  for _, reference in ipairs(call('HVALS', key('job', a.id, 'blobs'))) do
    if reference:sub(1, 1) == '@' then table.insert(paths, reference:sub(2)) end
  end
  return {paths = paths}
end

function operations.note_removal(a)
  if is_foreign(a.mark) then return {} end
  call(a.failed and 'SADD' or 'SREM', key('undeleted'), a.id)
  if a.failed then count('delete_failures') end
  return {}
end

function operations.find_denied(a)
  local denied = {}
  for _, command in ipairs(a.commands) do
    local known, allowed = pcall(redis.acl_check_cmd, unpack(command))
    if known and not allowed then table.insert(denied, command[1]) end
  end
  return {denied = denied}
end

local FREES_MEMORY = {
  cancel_job = true, delete_dataset = true, delete_job = true, expire_jobs = true,
  files_to_keep = true, is_orphan = true, note_removal = true,
}

-- Each operation opens with a write that changes nothing. A replica refuses it, so no stale state is read.
-- So does a server at its maxmemory, which judges a script by its first write, unless that is a deletion.
local function dispatch(name, arguments)
  if FREES_MEMORY[name] then call('DEL', key('probe')) else call('SET', key('probe'), 1, 'XX') end
  return operations[name](arguments)
end
