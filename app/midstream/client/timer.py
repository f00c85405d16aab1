"""Timing a block or a function."""

import inspect
from collections.abc import Awaitable, Callable, Mapping
from functools import wraps
from time import perf_counter_ns
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
Labels = Mapping[str, object] | None


class Timer:
    __slots__ = ("_labels", "_name", "_observe", "_started")

    def __init__(self, observe: Callable[[str, float, Labels], None], name: str, labels: Labels) -> None:
        self._observe, self._name, self._labels = observe, name, labels

    def __enter__(self) -> None:
        self._started = perf_counter_ns()

    def __exit__(self, *_: object) -> None:
        self._stop(self._started)

    def __call__(self, function: Function) -> Function:
        """Each call keeps its own start, so calls may overlap and recurse."""
        if callable(self._name) or not callable(function):
            raise TypeError('a timer needs a name, and goes on a function: @recorder.timer("checkout_ms")')
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("calling a generator runs none of it; put `with recorder.timer(...)` around what counts")

        async def finish(result: Awaitable[object], started: int) -> object:
            try:
                return await result
            finally:
                self._stop(started)

        async def timed_async(*args: Any, **kwargs: Any) -> object:
            return await finish(function(*args, **kwargs), perf_counter_ns())

        def timed(*args: Any, **kwargs: Any) -> object:
            started, result = perf_counter_ns(), None
            try:
                result = function(*args, **kwargs)
            finally:
                # An async function under a plain decorator looks plain, and has done nothing yet.
                if not inspect.iscoroutine(result):
                    self._stop(started)
            return finish(result, started) if inspect.iscoroutine(result) else result

        return cast(Function, wraps(function)(timed_async if inspect.iscoroutinefunction(function) else timed))

    def _stop(self, started: int) -> None:
        self._observe(self._name, (perf_counter_ns() - started) / 1e6, self._labels)
