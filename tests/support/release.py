"""The last release, taken from git's history and run in this environment: `Replica(folder, program=program())`."""

import atexit
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

COMMIT = "18b4bdc"

_ROOT = Path(__file__).parents[2]
# Today's code is installed under the same name, and a comparison with itself would pass without a word.
_LAUNCHER = """
import runpy, sys
app, script = sys.argv.pop(1), sys.argv.pop(1)
sys.path.insert(0, app)
import midstream
if list(midstream.__path__) != [app + "/midstream"]:
    sys.exit(f"the release is in {app}, but Python found {midstream.__path__}")
runpy.run_path(script, run_name="__main__")
"""


def program(clocked=False):
    """The release's `midstream` command. With `clocked`, signals move its clock, as bench/clocked.py says.

    Without git or the commit, this skips a test, and ends any other program with the reason.
    """
    app = _unpacked()
    script = _ROOT / "bench/clocked.py" if clocked else app / "midstream/__main__.py"
    # -E and -P keep PYTHONPATH and the working folder off the path.
    return [sys.executable, "-E", "-P", "-c", _LAUNCHER, str(app), str(script)]


@functools.cache
def _unpacked():
    if not shutil.which("git"):
        _give_up("git is not installed")
    archive = subprocess.run(["git", "-C", _ROOT, "archive", COMMIT, "app"], capture_output=True, timeout=60)
    if archive.returncode:
        said = archive.stderr.decode(errors="replace").strip()
        _give_up(f"git cannot give it ({said}); in a shallow clone, run `git fetch --unshallow`")
    folder = Path(tempfile.mkdtemp(prefix="midstream-release-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True, timeout=60)
    return folder / "app"


def _give_up(reason):
    message = f"the last release, commit {COMMIT}, is needed, but {reason}"
    if "PYTEST_CURRENT_TEST" in os.environ:
        pytest.skip(message)
    raise SystemExit(message)
