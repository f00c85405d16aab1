"""The work of `dump` and `restore`, which is imported only when they run: it needs numpy and httpx."""
