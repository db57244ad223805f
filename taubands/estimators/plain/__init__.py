"""The plain quantile regression process, on rows that are whole or in shards."""
