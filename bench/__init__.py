"""Midstream beside its peers, in one run. Run it with `make bench`."""
