"""What the API and the workers share: settings, records and leases in Redis, and files."""
