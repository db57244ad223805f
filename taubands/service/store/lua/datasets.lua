function operations.add_dataset(a)
  local earlier = repeated('dataset', a.record)
  if earlier then return {outcome = 'repeated', id = earlier} end
  if a.max_bytes and stored_bytes(a.record.owner) + a.record.size_bytes > a.max_bytes then
    return {outcome = 'storage_quota'}
  end
  enlist('dataset', a.record)
  return {outcome = 'added', id = a.record.id}
end

function operations.delete_dataset(a)
  local dataset = fields(key('dataset', a.id))
  local user = call('SRANDMEMBER', key('dataset', a.id, 'jobs'))
  if user then return {used_by = user} end
  if dataset.id then delist('dataset', dataset) end
  if dataset.id and not dataset.sources then call('SADD', key('untidy'), a.id) end
  return {}
end
