"""Sending measurements to a Midstream server, and asking it questions. It needs httpx and nothing else."""

# The whole of Midstream has a package of this name, which Python prefers. So the two distributions share no code file,
# and removing one leaves the other working.
from midstream._client import *  # noqa: F403
from midstream._client import __all__ as __all__
