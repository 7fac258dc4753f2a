import subprocess
import sys
from pathlib import Path

import pytest

from hazards.errors import InputError
from hazards.io.files import find_files


def test_file_folder_and_glob(tmp_path):
    folder = tmp_path / "loans [2006]"
    folder.mkdir()
    for name in ("b.CSV", "a.csv", "README.txt", "~$a.xlsx", ".hidden.csv", "study.toml"):
        (folder / name).touch()
    assert find_files(folder / "a.csv", "loans.path") == [folder / "a.csv"]
    assert find_files(folder, "loans.path") == [folder / "a.csv", folder / "b.CSV"]
    assert find_files(folder / "*.csv", "loans.path") == [folder / "a.csv"]


@pytest.mark.parametrize("name", ["loans.csv", "*.csv", "", "nowhere/*.csv"])
def test_nothing_there_names_the_key(tmp_path, name):
    with pytest.raises(InputError, match=r"loans\.path"):
        find_files(tmp_path / name, "loans.path")


def test_finding_files_loads_no_numerical_library():
    code = "import sys, hazards.io.files; print({'numpy', 'pyarrow'} & set(sys.modules))"
    root = Path(__file__).parents[3]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root).strip() == b"set()"
