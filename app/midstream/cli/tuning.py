"""Settings of the whole process. Only `midstream serve` makes them: a library must not impose them on its host."""

import ctypes
import gc
import re
import resource
import sys
from collections.abc import MutableMapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def before_numpy(environment: MutableMapping[str, str]) -> None:
    with suppress(OSError), Path("/proc/cpuinfo").open() as processor:
        choose_sort(environment, processor.read(8192), version("numpy"))


def choose_sort(environment: MutableMapping[str, str], cpuinfo: str, numpy_version: str) -> None:
    """On AMD's Zen 4, numpy's AVX-512 sort is several times slower than its AVX2 one. On Zen 5 it is faster."""
    zen_4 = "AuthenticAMD" in cpuinfo and re.search(r"cpu family\s*: 25\b", cpuinfo) and "avx512f" in cpuinfo
    chosen = "NPY_DISABLE_CPU_FEATURES" in environment or "NPY_ENABLE_CPU_FEATURES" in environment
    # Earlier versions have other names for these.
    if zen_4 and not chosen and [int(part) for part in re.findall(r"\d+", numpy_version)[:2]] >= [2, 4]:
        environment["NPY_DISABLE_CPU_FEATURES"] = "X86_V4 AVX512_ICL AVX512_SPR"


def before_serving() -> None:
    # After each system call, the event loop waits this long for a thread that computes. The default is 5 ms.
    sys.setswitchinterval(0.0002)
    # The usual soft limit of 1,024 open files is for programs that use select(), and would cap connections.
    with suppress(OSError, ValueError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    # A full collection stops everything. Sketches make no cycles, so it can be rare, and skip what is loaded by now.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 10, 100)
    # glibc gives large buffers back to the kernel at once, and each request would then fault their pages in again.
    with suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        # Or each thread keeps as much again of its own, from whenever it first runs a large query.
        mallopt(_M_ARENA_MAX, 1)
