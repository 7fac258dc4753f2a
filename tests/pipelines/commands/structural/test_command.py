import pandas as pd
import pytest
from pytest import approx

from pipelines.cli import main
from pipelines.commands.structural import charts, merton


def run(out, line):
    with pytest.raises(SystemExit) as stop:
        main([*line.split(), "--out", str(out)])
    return stop.value.code


def test_a_sweep_solves_every_combination(tmp_path):
    assert run(tmp_path, "perpetual --sweep volatility=0.1,0.15 --sweep coupon=1.25:1.75:0.25") == 0
    sweep = pd.read_csv(tmp_path / "reports/perpetual/sweep.csv")
    # Table 3 of Krainer, LeRoy and O (2009), panels 2 and 1.
    assert list(100 * sweep["ltv"]) == approx([71.10, 84.28, 95.09, 69.36, 81.04, 90.69], abs=0.006)


def test_a_sweep_records_calibrated_costs(tmp_path):
    targets = "--set target_ltv=0.9508 --set target_spread=0.00362 --set target_recovery=0.6048"
    assert run(tmp_path, f"perpetual {targets} --sweep volatility=0.1") == 0
    row = pd.read_csv(tmp_path / "reports/perpetual/sweep.csv").iloc[0]
    assert [row.borrower_cost, row.lender_cost] == approx([4, 4], abs=0.01)  # Table 3, panel 7


def test_the_papers_table_and_figures(tmp_path, monkeypatch, capsys):
    lines = {}

    def count_lines(figure, folder, name):  # rendering is slow, and has its own tests
        lines[name] = len(figure.axes[0].lines)

    monkeypatch.setattr(charts, "save_figure", count_lines)
    assert run(tmp_path, "perpetual --set coupon=2.6 --set borrower_cost=8") == 0
    assert lines == {f"figure_{n}": count for n, count in enumerate([2, 4, 4, 4, 3, 4, 4], 1)}
    assert "103.62" in (tmp_path / "reports/perpetual/tables/table_3.txt").read_text()
    assert "dominated" in capsys.readouterr().out
    assert run(tmp_path, "merton") == 0
    assert "35.03%" in capsys.readouterr().out


def test_a_failure_leaves_earlier_output_whole(tmp_path, monkeypatch):
    earlier = tmp_path / "reports/merton/tables/solution.txt"
    earlier.parent.mkdir(parents=True)
    earlier.write_text("earlier")

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(merton, "chart", full_disk)
    assert run(tmp_path, "merton") == 2
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["earlier"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("merton --set volatilty=0.1", "Did you mean volatility?"),
        ("merton --set ltv", "NAME=VALUE"),
        ("merton --set ltv=80%", "not a finite number"),
        ("merton --set ltv=none", "not a finite number"),
        ("merton --set ltv=1 --sweep ltv=1,2", "given twice"),
        ("merton --sweep ltv=1:2", "START:STOP:STEP"),
        ("merton --sweep ltv=2:1:1", "never lead"),
        ("merton --sweep ltv=1:2:1e-300", "larger STEP"),
        ("merton --sweep volatility=0.1,15", "At volatility=15: volatility is 15"),
        ("perpetual --set coupon=1 --set target_ltv=0.8", "Set one of the two"),
        ("perpetual --set target_spread=0.01", "Set all three"),
    ],
)
def test_bad_options_get_one_message_and_write_nothing(tmp_path, capsys, line, message):
    assert run(tmp_path, line) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
