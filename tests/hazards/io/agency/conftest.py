import pytest

from tests.hazards.io.agency.made_up import FREDDIE


@pytest.fixture
def stage(tmp_path, command):
    def run(keys="", layout=FREDDIE):
        study = tmp_path / "s.toml"
        study.write_text(f'[loans]\npath = "in"\nformat = "{layout.split("-")[0]}"\n{keys}')
        return command("loans", study, "--out", tmp_path)

    return run
