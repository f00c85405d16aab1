"""When a request says that its writes were made, outside its body."""

from typing import NamedTuple

from midstream.api.requests import Headers
from midstream.model.errors import invalid
from midstream.model.times import parse_age
from midstream.model.writes import NO_TIME, Block, pack


class Timing(NamedTuple):
    """Its `?time=` and its Midstream-Age."""

    time: int | None
    age: int

    def apply(self, blocks: list[Block]) -> None:
        for block in blocks:
            block.age = self.age
            if self.time is not None:
                if not {self.time, NO_TIME}.issuperset(block.time_list()):
                    raise invalid("time has one value in the URL and another in the body; send one").about(block.name)
                block.times = pack("q", [self.time] * len(block.labels))


def read_timing(time: int | None, headers: Headers) -> Timing | None:
    if (age := headers.get(b"midstream-age")) is not None:
        return Timing(time, parse_age(age.decode("latin-1").strip()))
    return None if time is None else Timing(time, 0)
