"""Jobs whose rows are spread over workers, as rounds in which every shard answers one request."""
