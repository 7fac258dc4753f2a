"""A kernel's cached code follows every file that goes into it."""

import os
import subprocess
import sys
from pathlib import Path

import hazards

INNER = """
from hazards.compute.arrays import kernel
from book.constants import FEE

@kernel()
def with_fee(amount):
    return amount + FEE
"""
OUTER = """
from hazards.compute.arrays import kernel
from book.inner import with_fee

@kernel()
def doubled(amount):
    return 2 * with_fee(amount)
"""
RUN = "from book.outer import doubled; print(doubled(10), len(doubled.stats.cache_hits))"


def test_an_edit_two_imports_away_reaches_a_cached_kernel(tmp_path):
    package = tmp_path / "book"
    package.mkdir()
    for name, text in {
        "__init__": "",
        "constants": "FEE = 1",
        "inner": INNER,
        "outer": OUTER,
    }.items():
        (package / f"{name}.py").write_text(text)
    paths = os.pathsep.join([str(tmp_path), str(Path(hazards.__file__).parent.parent)])
    environment = {**os.environ, "PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def result_and_cache_hits():
        command = [sys.executable, "-B", "-c", RUN]
        return subprocess.check_output(command, env=environment, text=True).split()

    assert result_and_cache_hits() == ["22", "0"]
    assert result_and_cache_hits() == ["22", "1"]
    (package / "constants.py").write_text("FEE = 5")
    assert result_and_cache_hits() == ["30", "0"]
    assert len(list(tmp_path.rglob("outer.*.nbi"))) == 1
