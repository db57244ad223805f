"""The HTTP API: validates and queues, never fits."""
