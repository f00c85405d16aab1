"""The sketch, the exact median and the recorder, with no server in the way."""

from collections.abc import Callable, Iterator
from time import process_time

import numpy as np
from datasketches import kll_doubles_sketch

from bench.options import Options
from bench.peers import K
from bench.rig import Rig, latencies
from bench.rows import Row, medians, seconds
from midstream.client import Recorder
from midstream.selection import median
from midstream.sketches import KLL


def _updates(batch: int, rounds: int, rng: np.random.Generator) -> Row:
    batches = np.split(latencies(rng, 10**7), 10**7 // batch)

    def nanoseconds(make: Callable, count: Callable) -> float:
        sketch = make()
        elapsed = seconds(lambda: [sketch.update(values) for values in batches])
        assert count(sketch) == 10**7
        return elapsed * 100

    time = medians(
        rounds,
        {
            "ours": lambda: nanoseconds(lambda: KLL(rng=rng), lambda sketch: sketch.count),
            "theirs": lambda: nanoseconds(lambda: kll_doubles_sketch(K), lambda sketch: sketch.n),
        },
    )
    ours, theirs = 1e3 / time["ours"], 1e3 / time["theirs"]
    return Row(f"`KLL.update` × {batch:,}", "M values/s", ours, "DataSketches", theirs, target=1, is_rate=True)


def _exact_median(exponent: int, rounds: int, rng: np.random.Generator) -> Row:
    values = latencies(rng, 10**exponent + 1)
    assert median(values, rng=rng).value == np.median(values)
    ways = {"ours": lambda: median(values, rng=rng), "theirs": lambda: np.median(values)}
    time = medians(rounds, {name: lambda way=way: seconds(way) for name, way in ways.items()})
    ours, theirs = (len(values) / time[name] / 1e6 for name in ways)
    return Row(
        f"`sentinel` median of 10^{exponent}", "M values/s", ours, "`numpy.median`", theirs, target=4, is_rate=True
    )


def _recording(rounds: int, rng: np.random.Generator) -> Iterator[Row]:
    values = latencies(rng, 500_000).tolist()
    with Rig() as rig, Recorder((server := rig.midstream()).url) as recorder:

        def observe() -> None:
            for value in values:
                recorder.observe("t", value, {"host": "a", "route": "/pay"})

        def increment() -> None:
            for _ in values:
                recorder.increment("c", 1, {"host": "a", "route": "/pay"})

        def timer() -> None:
            for _ in values:
                with recorder.timer("t", {"host": "a", "route": "/pay"}):
                    pass

        def microseconds(calls: Callable[[], None]) -> float:
            """Of this process's time on the processor, so with what the recorder's thread takes to send them."""
            started = process_time()
            calls()
            recorder.flush()
            return (process_time() - started) / len(values) * 1e6

        cost = medians(
            rounds, {calls.__name__: lambda calls=calls: microseconds(calls) for calls in (observe, increment, timer)}
        )
        assert (server.api.count("t"), recorder.dropped) == (2 * rounds * len(values), {})
    for name, figure in cost.items():
        yield Row(f"`Recorder.{name}`, sending included", "µs a call", figure, target=2)


def measure(options: Options) -> Iterator[Row]:
    rounds, rng = options.rounds, np.random.default_rng(0)
    yield from (_updates(batch, rounds, rng) for batch in (1000, 100_000))
    yield from (_exact_median(exponent, rounds, rng) for exponent in (7, 8))
    yield from _recording(rounds, rng)
