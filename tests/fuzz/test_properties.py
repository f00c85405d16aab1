"""Each parser's check, on its seeds and on seeded edits of them."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz.targets import TARGETS

CHECKS = [check for checks in TARGETS.values() for check in checks]
TOKENS = [
    *(bytes([byte]) for byte in b'\0\xff\n\r\t ",.:;|@#=&%\\[]{}-09'),
    *(b"null", b"[]", b"{}", b"1e999", b"9" * 20, b"\\ud800", b"\xef\xbb\xbf", b"\xff" * 8, bytes(8)),
    *(struct.pack("<d", number) for number in (float("inf"), float("nan"), 5e-324, 1e300)),
]


@st.composite
def edited(draw, seeds):
    data = draw(st.sampled_from(seeds))
    for _ in range(draw(st.integers(1, 3))):
        start, end = draw(st.integers(0, len(data))), draw(st.integers(0, len(data)))
        new = draw(st.sampled_from(TOKENS) | st.binary(max_size=3) | st.just(data[end : end + 12]))
        # Insert, overwrite, replace a byte, or cut the rest off.
        data = data[:start] + new + data[start + draw(st.sampled_from([0, len(new), len(new), 1, len(data)])) :]
    return data


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.run.__name__)
def test_it_holds(check):
    for seed in [b"", *check.seeds]:
        check.run(seed)
    settings(max_examples=150)(given(edited(check.seeds))(check.run))()
