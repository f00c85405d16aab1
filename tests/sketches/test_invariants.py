"""A sketch from outside is either refused, or can do all that is asked of one."""

import math

import pytest

from midstream.sketches import codec, from_bytes
from midstream.sketches.invariants import check_sketch
from midstream.sketches.registry import ALGORITHMS


def blank_of(cls, rng):
    loose = {"epsilon": 0.3, "delta": 0.2, "expected_count": 30, "base": 3}
    return cls(**{name: loose[name] for name in cls._defaults}, rng=rng)


def feed(sketch, count, rng):
    if sketch.kind == "counter":
        sketch.add(count**3)
    else:
        weights = rng.integers(1, 9, count) if sketch._weighted and count % 2 else None
        sketch.update(rng.choice([-1, 0, 1, 1], count) * 10 ** rng.uniform(-3, 3, count), weights)


@pytest.mark.parametrize("cls", ALGORITHMS.values())
def test_all_that_an_algorithm_makes_passes(cls, rng):
    whole = blank_of(cls, rng)
    for _ in range(60):
        part = blank_of(cls, rng) if cls._mergeable else whole
        for _ in range(rng.integers(3)):
            feed(part, int(3000 ** rng.random()) - 1, rng)
        if rng.random() < 0.5:
            part._close()
        if part is not whole:
            whole.merge(part)
        for sketch in (part, whole):
            check_sketch(from_bytes(sketch.to_bytes()), blank_of(cls, rng))


def use(sketch, rng):
    other = blank_of(type(sketch), rng)
    feed(other, 50, rng)
    for act in (lambda: None, lambda: feed(sketch, 50, rng), lambda: sketch._mergeable and sketch.merge(other)):
        act()
        answer = sketch.estimate() if sketch.kind == "counter" else sketch.median()
        assert answer.value is None or math.isfinite(answer.value)
        assert answer.guarantee.epsilon >= 0
        if sketch.algorithm in ("kll", "sample", "morris", "morris-plus", "morris-plus-plus"):
            assert answer.guarantee.epsilon <= sketch.epsilon * (1 + 1e-6)


@pytest.mark.parametrize("cls", ALGORITHMS.values())
def test_a_sketch_with_any_byte_changed_is_refused_or_works(cls, rng):
    blank, refused = blank_of(cls, rng), 0
    feed(sketch := blank.copy(), 121, rng)
    body = sketch.to_bytes()[:-4]
    for place in sorted({*range(min(len(body), 70)), *range(max(0, len(body) - 50), len(body))}):
        for byte in (0, 0x7F, 0xFF):
            changed = bytearray(body)
            changed[place] = byte
            try:
                opened = from_bytes(codec.add_checksum(bytes(changed)), rng=rng)
                check_sketch(opened, blank)
            except ValueError:
                refused += 1
            else:
                use(opened, rng)
    assert refused
