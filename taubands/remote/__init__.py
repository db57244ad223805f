"""What the client is made of: its errors, its records and its retrying connection."""
