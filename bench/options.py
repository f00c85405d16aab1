"""How much each part measures."""

from typing import NamedTuple


class Options(NamedTuple):
    rounds: int
    seconds: int
    hosts: int
    # How many of the hosts write a slot to the last release.
    release_hosts: int
