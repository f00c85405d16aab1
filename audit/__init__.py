"""Tries to break every guarantee. Run it with `make audit`."""
