"""One reader per kind of file. Each yields batches of rows, so that no table must fit in memory."""
