import asyncio
import contextlib
import functools
import inspect

import pytest

from midstream.client import Recorder, timer

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


@pytest.fixture(autouse=True)
def timed_by_the_clock(clock, monkeypatch):
    monkeypatch.setattr(timer, "perf_counter_ns", lambda: clock.now * 10**6)


def seconds_in(api, name):
    answer = api.ask(name, "quantiles", q=[0, 0.5, 1])
    return answer["count"], [one["value"] / 1000 for one in answer["quantiles"]]


def test_each_call_of_a_recursion_has_its_own_time_even_if_it_raises(api, clock):
    with Recorder(api.url) as recorder:

        @recorder.timer("t", {"job": "a"})
        def descend(depth, *, fail):
            """Down."""
            clock.advance(1)
            return descend(depth - 1, fail=fail) if depth else 1 / (not fail)

        assert descend(2, fail=False) == 1
        with pytest.raises(ZeroDivisionError):
            descend(2, fail=True)
    assert (seconds_in(api, "t"), api.count("t", label="job=a")) == ((6, [1, 2, 3]), 6)
    assert (descend.__doc__, str(inspect.signature(descend))) == ("Down.", "(depth, *, fail)")


def plainly_decorated(function):
    return functools.wraps(function)(lambda *arguments: function(*arguments))


@pytest.mark.parametrize("decorate", [lambda function: function, plainly_decorated])
def test_async_calls_that_overlap_are_timed_to_their_own_ends(api, clock, decorate):
    async def wait(gate):
        return await gate

    async def overlap(timed):
        gates, tasks = [asyncio.Future() for _ in range(3)], []
        for gate in gates:
            tasks.append(asyncio.create_task(timed(gate)))
            await asyncio.sleep(0)
            clock.advance(1)
        gates[0].set_result("done")
        gates[1].set_exception(KeyError())
        tasks[2].cancel()
        return [type(result) for result in await asyncio.gather(*tasks, return_exceptions=True)]

    with Recorder(api.url) as recorder:
        timed = recorder.timer("t")(decorate(wait))
        assert inspect.iscoroutinefunction(timed) == inspect.iscoroutinefunction(decorate(wait))
        assert asyncio.run(overlap(timed)) == [str, KeyError, asyncio.CancelledError]
    assert seconds_in(api, "t") == (3, [1, 2, 3])


def test_blocks_that_share_a_timer_have_their_own_starts(api, clock):
    def block(shared):
        with shared, shared:
            yield

    with Recorder(api.url) as recorder, contextlib.ExitStack() as stack:
        stack.enter_context(shared := recorder.timer("t"))
        blocks = [block(shared), block(shared)]
        for one, seconds in zip(blocks * 2, [1, 2, 4, 8], strict=True):
            next(one, None)
            clock.advance(seconds)
    assert seconds_in(api, "t") == (5, [3, 6, 15])


def test_static_and_class_methods_stay_so(api):
    with Recorder(api.url) as recorder:

        class Shop:
            static = recorder.timer("t")(staticmethod(lambda number: number))
            of_class = recorder.timer("t")(classmethod(lambda cls, number: (cls, number)))

        assert (Shop().static(1), Shop().of_class(2)) == (1, (Shop, 2))
    assert api.count("t") == 2


def test_what_would_time_nothing_is_refused(make_store):
    def numbers():
        yield 1

    async def more_numbers():
        yield 1

    for generator in (numbers, more_numbers, contextlib.contextmanager(numbers)):
        with pytest.raises(TypeError, match="runs none of it"):
            Recorder().timer("t")(generator)
    with pytest.raises(TypeError, match="needs a name"):
        Recorder().timer(print)(1)
