"""Real replicas and a real Redis under seeded faults, with retrying writers and a ledger. Run it with `make chaos`."""
