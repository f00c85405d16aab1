"""Timing a block or a function."""

import inspect
import sys
from collections.abc import Awaitable, Callable, Mapping
from functools import wraps
from time import perf_counter_ns
from types import FrameType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
Labels = Mapping[str, object] | None


class Timer:
    __slots__ = ("_labels", "_name", "_observe", "_starts")

    def __init__(self, observe: Callable[[str, float, Labels], None], name: str, labels: Labels) -> None:
        self._observe, self._name, self._labels = observe, name, labels
        # Of the open blocks, by the frame that has them, since tasks and threads may share a timer.
        self._starts: dict[FrameType, list[int]] = {}

    def __enter__(self) -> None:
        self._starts.setdefault(sys._getframe(1), []).append(perf_counter_ns())

    def __exit__(self, *_: object) -> None:
        if (frame := sys._getframe(1)) not in self._starts:  # As with an ExitStack.
            frame = list(self._starts)[-1]
        started = self._starts[frame].pop()
        if not self._starts[frame]:
            del self._starts[frame]
        self._stop(started)

    def __call__(self, function: Function) -> Function:
        """Each call keeps its own start, so calls may overlap and recurse."""
        if isinstance(function, staticmethod | classmethod):
            return cast(Function, type(function)(self(function.__func__)))
        if callable(self._name) or not callable(function):
            raise TypeError('a timer needs a name, and goes on a function: @recorder.timer("checkout_ms")')
        if inspect.isgeneratorfunction(inner := inspect.unwrap(function)) or inspect.isasyncgenfunction(inner):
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
