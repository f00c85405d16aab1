import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.server.settings import Settings
from midstream.sketches.registry import ALGORITHMS
from midstream.stores.snapshot import SnapshotStore
from tests.server.test_serve import assert_one_line
from tests.support.released import assert_whole, observe, populate
from tests.support.servers import Clock, Replica, eventually, in_thread, ok, run_midstream

FIXTURES = Path(__file__).parents[1] / "fixtures"


def serving(path, clock, limits=None):
    store = SnapshotStore(path, 5000, limits or Limits(), clock, np.random.default_rng(1))
    return in_thread(Settings(port=0), store)


def test_a_restart_changes_no_answer_even_under_lower_limits(tmp_path, clock):
    with serving(tmp_path / "state", clock) as api:
        populate(api, clock, ALGORITHMS)
        before = observe(api)
    with serving(tmp_path / "state", clock, Limits(max_series=1, max_sketches=1)) as api:
        assert_whole(api, before)


def test_a_restart_keeps_the_estimates_that_were_read_after_the_last_save(tmp_path, clock):
    with serving(tmp_path / "state", clock) as api:
        api.create("c", kind="counter", window=None)
        ok(api.ingest(*[{"name": "c", "labels": {"n": str(n)}, "by": 10**9} for n in range(10)]))
        api.maintain()
        before = api.ask("c", "count", by="n")
    with serving(tmp_path / "state", clock) as api:
        assert api.ask("c", "count", by="n") == before


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_still_opens_whole(tmp_path, version):
    expected = json.loads((FIXTURES / f"snapshot-v{version}.json").read_text())
    shutil.copy(FIXTURES / f"snapshot-v{version}.bin", tmp_path / "state")
    with serving(tmp_path / "state", Clock(expected["now"])) as api:
        assert_whole(api, expected["answers"])


def test_a_restart_keeps_up_with_a_clock_that_went_back(tmp_path, clock):
    with serving(tmp_path / "state", clock) as api:
        ok(api.push("t", [1]))
        for step in (-86_400, 30):
            clock.advance(step)
            api.maintain()
        ok(api.push("t", [2]))
        before = api.ask("t", window="5m")
    with serving(tmp_path / "state", clock) as api:
        assert (api.ask("t", window="5m"), before["count"]) == (before, 1)


def test_sigterm_saves_all_and_a_crash_keeps_the_last_snapshot(tmp_path):
    path = tmp_path / "state"
    with Replica(tmp_path, "--snapshot", path, "--snapshot-interval", "1s") as replica:
        ok(replica.api.push("t", [1, 2, 3], key="k"))
        eventually(lambda: path.exists() and b"kll" in path.read_bytes())
        replica.kill()
        replica.start()
        assert ok(replica.api.push("t", [1, 2, 3], key="k"))["duplicate"] is True
        ok(replica.api.push("t", [4]))
        assert_one_line(run_midstream("serve", "--port", 0, "--snapshot", path), "another process")
        assert replica.stop() == 0
        replica.start()
        assert replica.api.count("t") == 4


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: data[:99] + b"?" + data[100:],
        lambda _: b"",
        lambda _: b"notes",
    ],
    ids=["cut in half", "one byte changed", "empty", "another file"],
)
def test_a_damaged_file_stops_the_start_and_is_left_alone(tmp_path, damage):
    data = damage((FIXTURES / "snapshot-v1.bin").read_bytes())
    (tmp_path / "state").write_bytes(data)
    assert_one_line(run_midstream("serve", "--port", 0, "--snapshot", tmp_path / "state"), "left as it is")
    assert (tmp_path / "state").read_bytes() == data


def test_a_missing_folder_stops_the_start(tmp_path):
    assert_one_line(run_midstream("serve", "--port", 0, "--snapshot", tmp_path / "no/state"), "No such file")


def test_a_failed_save_keeps_the_old_file_and_is_tried_again(tmp_path, clock):
    path = tmp_path / "state"
    with serving(path, clock) as api:
        ok(api.push("t", [1]))
    saved = path.read_bytes()
    with serving(path, clock) as api:
        (tmp_path / "state.new").mkdir()
        ok(api.push("t", [2]))
        with pytest.raises(Refusal, match="cannot write"):
            api.call(api.store._save())
        assert path.read_bytes() == saved
        (tmp_path / "state.new").rmdir()
    with serving(path, clock) as api:
        assert api.count("t") == 2
