import json
from pathlib import Path

import pytest

from midstream.sketches import codec, from_bytes
from midstream.sketches.registry import ALGORITHMS
from tests.support.released import assert_holds

FIXTURES = json.loads((Path(__file__).parents[1] / "fixtures/sketches-v1.json").read_text())
FLAGGED = json.loads((Path(__file__).parents[1] / "fixtures/sketches-v2.json").read_text())


def answer(sketch):
    estimate = sketch.median() if sketch.kind == "quantile" else sketch.estimate()
    return [estimate.value, estimate.lower, estimate.upper, estimate.guarantee.epsilon]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_version_1_still_opens_whole(algorithm):
    data = bytes.fromhex(FIXTURES[algorithm]["bytes"])
    sketch = from_bytes(data)
    assert sketch.algorithm == algorithm
    assert_holds(answer(sketch), FIXTURES[algorithm]["answer"])
    assert sketch.to_bytes() == data
    assert sketch._size() == len(data)


@pytest.mark.parametrize("fixture", FLAGGED.values(), ids=FLAGGED)
def test_version_2_still_opens_whole(fixture):
    sketch = from_bytes(data := bytes.fromhex(fixture["bytes"]))
    guarantee = (sketch.median() if sketch.kind == "quantile" else sketch.estimate()).guarantee
    assert data[2] == 2
    assert_holds(answer(sketch), fixture["answer"])
    assert_holds([guarantee.value_epsilon, guarantee.sampled], [fixture["value_epsilon"], fixture["sampled"]])
    assert sketch.to_bytes() == data


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_an_empty_sketch_survives(algorithm):
    sketch = ALGORITHMS[algorithm]()
    assert answer(from_bytes(sketch.to_bytes())) == answer(sketch)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_any_cut_or_flipped_bit_is_noticed(algorithm):
    data = bytes.fromhex(FIXTURES[algorithm]["bytes"])
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            with pytest.raises(ValueError, match="cannot read the sketch"):
                from_bytes(damaged)


def test_a_later_version_is_named():
    with pytest.raises(ValueError, match="version 3"):
        from_bytes(codec.add_checksum(b"MS\x03\x03\x00"))
