"""The fuzzers' loop. `FUZZ_SECONDS` is the time for each, and `FUZZ_SEED` repeats a run."""

import os
import random
import time
import traceback
from collections import Counter

import pytest

from loco_hf.errors import LoCoError

SECONDS = float(os.environ.get("FUZZ_SECONDS", "60"))
# For one input of a few kilobytes, in processor time.
SLOW_SECONDS = 5


def pytest_collection_modifyitems(items):
    for item in items:
        if "fuzz" in item.fixturenames:
            item.add_marker(pytest.mark.timeout(SECONDS + 120))


@pytest.fixture
def fuzz(tmp_path, monkeypatch, capsys):
    """Calls `read(make(generator))` until time is up. It must return or raise a `LoCoError`, and do both."""
    monkeypatch.chdir(tmp_path)

    def fuzz(make, read):
        seed = int(os.environ.get("FUZZ_SEED") or random.randrange(10**9))
        generator, deadline = random.Random(seed), time.monotonic() + SECONDS
        outcomes, faults = Counter(), {}
        while time.monotonic() < deadline:
            given = make(generator)
            start = time.process_time()
            try:
                read(given)
                outcomes["read"] += 1
            except LoCoError:
                outcomes["refused"] += 1
            except Exception as error:
                frames = [
                    each for each in traceback.extract_tb(error.__traceback__) if "loco_hf" in each.filename
                ]
                place = f"{frames[-1].filename}:{frames[-1].lineno}" if frames else "the test"
                faults.setdefault((place, type(error)), f"{place}: {error!r:.200}\n  on {given!r:.600}")
            if time.process_time() - start > SLOW_SECONDS and outcomes.total() > 1:
                faults.setdefault("slow", f"too slow on {given!r:.600}")
        with capsys.disabled():
            print(f"\nFUZZ_SEED={seed}: {dict(outcomes)}")
        if faults:
            pytest.fail("\n".join(faults.values()), pytrace=False)
        assert outcomes["read"] and outcomes["refused"]

    return fuzz
