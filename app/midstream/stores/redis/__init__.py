"""The store that many replicas share. docs/redis.md has the key layout and the reasons for it."""
