import pandas as pd

from pipelines.study.whole import load_study


def test_the_demo_writes_both_papers_tables(command, tmp_path):
    outcome = command("demo", "--size", 12_000, "--out", tmp_path)
    assert outcome.status == 0, outcome.err
    reports = tmp_path / "reports" / "demo"
    models = set(pd.read_csv(reports / "estimates.csv")["model"])
    assert {f"dqvo_{k}" for k in range(1, 5)} | {f"deng_{k}" for k in range(1, 7)} <= models
    for name in ("dqvo_1996_table_1", "deng_1995_table_2", "deng_1995_table_3", "appendix_a4"):
        assert "simulated" in (reports / "tables" / f"{name}.txt").read_text(encoding="utf-8")
    *_, closing = outcome.out.partition("Estimates beside the truth")
    *table, _, _, last = closing.splitlines()
    assert max(map(len, table)) <= 80
    assert f"{reports / 'report.html'}" in last
    shown = next(line for line in table if line.startswith("Prepayment: POPTION")).split()
    poption = pd.read_csv(reports / "tables" / "comparison.csv", index_col=0).loc["POPTION"]
    assert float(poption["True value: Prepayment"]) == 4
    assert abs(float(poption["Likelihood: Prepayment"]) - 4) < 0.3  # four standard errors
    assert (shown[-3], shown[-1]) == (f"{float(poption['Likelihood: Prepayment']):.2f}", "4.00")
    validated = set(pd.read_csv(reports / "validation.csv")["model"])
    assert validated == {"likelihood", "cox", "spe_corrected"}


def test_init_writes_a_valid_study_and_overwrites_nothing(command, tmp_path):
    assert command("init", tmp_path / "my.toml").status == 0
    assert load_study(tmp_path / "my.toml").loans.path == tmp_path / "loans.csv"
    assert command("init", tmp_path / "my.toml").status == 2
