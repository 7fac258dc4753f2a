"""Rolling back-tests of the forecast preset against boosted trees: time, memory and scores.

    python benchmarks/backtests.py STUDY.toml --out FOLDER

The study gives the loans and the market. Each model's back-tests run in a process of their own,
once the panel is built. FOLDER gets aggregates only, and keeps each model's results, so models
can be run one at a time with --models. What is printed covers all that FOLDER holds.
"""

import argparse
import json
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import pandas as pd
from measuring import heading, run_hazards, target

from hazards.validation.figures import rolling_figure
from hazards.validation.rolling import NAIVE, RollingBacktest
from hazards.validation.tables import ERRORS
from pipelines.exhibits.files import write_frame
from pipelines.exhibits.pictures import save_figure

MODELS = {
    "forecast": {"estimator": "mle", "preset": "forecast"},
    "boosted": {"estimator": "boosted"},
}
LABELS = {"forecast": "Forecast preset", "boosted": "Boosted trees", NAIVE: "Naive"}
STARTS = [f"{year}Q1" for year in range(2012, 2023)]
QUARTERS = 8
BOOK_KEYS = ("seed", "simulated", "loans", "market", "lattice", "groups")
PATH_KEYS = ("path", "sales", "history")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", type=Path)
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument(
        "--models",
        nargs="*",
        default=list(MODELS),
        help="forecast, boosted or a model of the study; none only prints what is kept",
    )
    parser.add_argument("--starts", nargs="+", default=STARTS, help="such as 2012Q1 2014Q1")
    parser.add_argument("--threads", type=int, help="by default, every core")
    parser.add_argument("--work", type=Path, help="keep the panel, which has loans' rows, here")
    arguments = parser.parse_args()

    study = tomllib.loads(arguments.study.read_text(encoding="utf-8"))
    models = study.get("models", {}) | MODELS
    if unknown := set(arguments.models) - set(models):
        parser.error(f"{min(unknown)} is none of {', '.join(models)}")
    book = {key: study[key] for key in BOOK_KEYS if key in study}
    book = with_full_paths(book, arguments.study.resolve().parent)
    threads = ["--threads", str(arguments.threads)] if arguments.threads else []
    heading("Rolling back-tests")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.models:
            test = {"model": name, "start": arguments.starts, "quarters": QUARTERS}
            own = book | {"models": {name: models[name]}, "backtests": {"rolling": test}}
            measure(own, arguments.work or Path(scratch), threads, arguments.out / "models" / name)
    report(arguments.out, simulated=study.get("simulated", False))


def with_full_paths(section: dict[str, Any], folder: Path) -> dict[str, Any]:
    changed = dict(section)
    for key, value in section.items():
        if isinstance(value, dict) and key != "columns":
            changed[key] = with_full_paths(value, folder)
        elif key in PATH_KEYS and isinstance(value, str):
            changed[key] = str(folder / Path(value).expanduser())
    return changed


def as_toml(section: dict[str, Any]) -> list[str]:
    """Each key with its value, tables being inline."""
    pairs = []
    for key, value in section.items():
        is_table = isinstance(value, dict)
        text = f"{{ {', '.join(as_toml(value))} }}" if is_table else json.dumps(value, default=str)
        pairs.append(f"{json.dumps(key)} = {text}")
    return pairs


def measure(study: dict[str, Any], work: Path, threads: list[str], kept: Path) -> None:
    """Run a study's back-test from nothing but its panel, and keep the timing and the rates."""
    work.mkdir(parents=True, exist_ok=True)
    file = work / "book.toml"
    file.write_text("\n".join(as_toml(study)), encoding="utf-8")
    run_hazards("panel", file, "--out", work, *threads)
    shutil.rmtree(work / "data" / "book" / "backtest", ignore_errors=True)
    run = run_hazards("backtest", file, "--out", work, *threads)

    kept.mkdir(parents=True, exist_ok=True)
    reports = work / "reports" / "book"
    shutil.copyfile(reports / "backtest_rolling.csv", kept / "quarters.csv")
    shutil.copyfile(reports / "backtest_rolling_breakdown.csv", kept / "breakdown.csv")
    shutil.copyfile(reports / "tables" / "backtest_rolling.txt", kept / "table.txt")
    timing = {"wall": run.seconds, "cpu": run.cpu_seconds, "gib": run.gib, "threads": threads}
    timing["starts"] = sorted(study["backtests"]["rolling"]["start"])
    (kept / "timing.json").write_text(json.dumps(timing), encoding="utf-8")


def report(out: Path, simulated: bool) -> None:
    found = {file.parent.name: file for file in out.glob("models/*/timing.json")}
    if not found:
        sys.exit(f"{out} holds no results. Name a model to run.")
    names = [*(name for name in MODELS if name in found), *sorted(set(found) - set(MODELS))]
    timings = {name: json.loads(found[name].read_text(encoding="utf-8")) for name in names}
    print_timings(timings)

    starts = set.intersection(*(set(timing["starts"]) for timing in timings.values()))
    if not starts:
        sys.exit("The kept models share no start. Run them with the same --starts.")
    folders = [found[name].parent for name in names]
    quarters = pd.concat(pd.read_csv(folder / "quarters.csv") for folder in folders)
    quarters = quarters[quarters["start"].isin(starts)]
    quarters = quarters.drop_duplicates(["model", "start", "quarter"], keep="last")
    breakdown = pd.concat(pd.read_csv(folder / "breakdown.csv") for folder in folders)
    method = (
        f"Each model is fitted on the quarters before each start, and followed for up to "
        f"{QUARTERS} quarters on the market that came about."
    )
    result = RollingBacktest(
        quarters=quarters,
        breakdown=breakdown,
        labels={name: name for name in names} | LABELS,
        assumptions=(method, *["The loans are simulated."] * simulated),
    )
    print(f"\n{result}")
    print_scores(result.scores)
    write_frame(result.scores, out / "scores.csv")
    result.table().to_csv(out / "rolling.csv")
    result.table().to_markdown(out / "rolling.md")
    save_figure(rolling_figure(result), out, "rolling")


def print_timings(timings: dict[str, dict[str, Any]]) -> None:
    for name, timing in timings.items():
        print(
            f"{name}: {len(timing['starts'])} starts in {timing['wall']:.1f} s, "
            f"{timing['cpu']:.1f} CPU s, {timing['gib']:.2f} GiB"
        )
    if "forecast" in timings:
        target("The preset's peak memory, GiB", timings["forecast"]["gib"], most=2)
    if not MODELS.keys() <= timings.keys():
        return
    preset, boosted = timings["forecast"], timings["boosted"]
    if any(preset[key] != boosted[key] for key in ("starts", "threads")):
        print("No ratio of times: the two models were run with different starts or threads.")
        return
    for clock in ("wall", "cpu"):
        target(
            f"The preset's {clock} time over the trees'", preset[clock] / boosted[clock], most=1 / 3
        )


def print_scores(scores: pd.DataFrame) -> None:
    """Each model's mean errors over all, even and odd years, and its worst start in each error."""
    is_odd = scores["start"].str[:4].astype(int) % 2 == 1
    sets = {"All starts": scores, "Even years": scores[~is_odd], "Odd years": scores[is_odd]}
    for title, chosen in sets.items():
        if chosen.empty:
            continue
        means = chosen.groupby("model", sort=False)[list(ERRORS)].mean().rename(columns=ERRORS)
        if MODELS.keys() <= set(means.index):
            means.loc["forecast / boosted"] = means.loc["forecast"] / means.loc["boosted"]
        print(f"\n{title}\n{means.rename_axis(None).to_string(float_format='{:.2f}'.format)}")
    print("\nWorst start")
    for model, own in scores.set_index("start").groupby("model", sort=False):
        worst = [
            f"{text} {own[key].max():.2f} ({own[key].idxmax()})" for key, text in ERRORS.items()
        ]
        print(f"{model}: {', '.join(worst)}")


if __name__ == "__main__":
    main()
