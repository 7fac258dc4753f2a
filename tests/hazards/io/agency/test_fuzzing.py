"""The compiled scanner on damaged files, with every index checked."""

import os
import subprocess
import sys
from pathlib import Path

ROUNDS = 200


def test_damage_gives_a_right_reading_or_one_error(tmp_path):
    # The checks are compiled in, so they need a cache of their own. Optimising would be slower.
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    done = subprocess.run(
        [sys.executable, "-m", "tests.hazards.io.agency.fuzzing", str(ROUNDS), "1"],
        cwd=Path(__file__).parents[4],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    read, _, refused, _ = done.stdout.split()
    assert int(read) + int(refused) == ROUNDS and min(int(read), int(refused)) > ROUNDS / 10
