"""From a table and a spec to a result, in parts that any worker can run."""
