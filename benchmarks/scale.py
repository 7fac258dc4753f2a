"""Ten times the simulated loans, from CSV files to a model's table: the time and the peak memory.

python benchmarks/scale.py [--loans 100000] [--memory 1.42GiB] [--models likelihood cox multistate]

Memory is flat only once a fit's arrays outgrow their share of the budget. So the default budget is
small: it allows two threads, and the smaller run already fills it. For ten million loans, give
`--loans 1000000 --memory 2.4GiB`, which needs about 40 GB of disk.
"""

import argparse
import re
from pathlib import Path
from tempfile import TemporaryDirectory

from measuring import Run, heading, run_hazards, target

from hazards.simulation.histories import simulate_histories
from pipelines.commands.demo import write_csv, write_demo
from pipelines.running.resources import Resources

TERMS = 5
EXITS = """
prepay = "poption + pneq + ltv + unemploy + divorce"
default = "pneq + ltv + unemploy + divorce"
"""
MODELS = {
    "likelihood": f'estimator = "mle"{EXITS}',
    "cox": f'estimator = "cox"{EXITS}',
    "multistate": 'estimator = "multistate"\nformula = "poption + cltv + ltv + fico + no_doc"',
}
WITH_HISTORIES = """
[loans]
path = "loans/*.csv"
history = "history/*.csv"

[market.rate]
path = "treasury.csv"

[market.house_prices]
path = "house_prices.csv"
by = "msa"
variance = { A = 0.005, B = 0.0018, C = 0.0 }
"""
LOANS_PER_COPY = 25_000


def write_exits(folder: Path, loans: int) -> str:
    """The demo's loans and market, and the sections of a study that read them."""
    return write_demo(folder, loans).read_text().partition("\n[cells]")[0]


def write_histories(folder: Path, loans: int) -> str:
    """One simulated book with monthly records, under ever new ids, and the sections for it."""
    book = simulate_histories(min(loans, LOANS_PER_COPY))
    write_csv(book.treasury, folder / "treasury.csv")
    write_csv(book.house_prices, folder / "house_prices.csv")
    for name, table in (("loans", book.loans), ("history", book.history)):
        ids = table["loan_id"].astype("category")
        for copy in range(round(loans / len(book.loans))):
            new_ids = ids.cat.rename_categories(f"{copy}" + ids.cat.categories)
            write_csv(table.assign(loan_id=new_ids), folder / name / f"{copy:04d}.csv")
    return WITH_HISTORIES


def to_tables(scratch: Path, model: str, loans: int, memory: str) -> Run:
    write = write_histories if model == "multistate" else write_exits
    inputs = scratch / f"{write.__name__}-{loans}"
    study = inputs / "book.toml"
    study.write_text(f"{write(inputs, loans)}\n[models.{model}]\n{MODELS[model]}")
    with TemporaryDirectory(dir=scratch) as out:
        return run_hazards("tables", study, "--out", out, "--memory", memory)


def describe(done: Run, kept_bytes: int) -> None:
    print(done.output.split("\n\n")[0].partition("\nResults")[0])
    rows = int(re.findall(r"([\d,]+) rows of", done.output)[0].replace(",", ""))
    fills = "fill" if 8 * TERMS * rows > kept_bytes else "DO NOT FILL"
    print(f"{done.seconds:.1f} s, {done.cpu_seconds:.1f} s of CPU, {done.gib:.2f} GiB.", end=" ")
    print(f"The arrays {fills} their {kept_bytes / 2**30:.2f} GiB.\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loans", type=int, default=100_000, help="in the smaller run")
    parser.add_argument("--memory", default="1.42GiB", help="the budget of every run")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--folder", type=Path, help="for the temporary files")
    options = parser.parse_args()
    _, kept_bytes = Resources(memory=options.memory).share_out()
    with TemporaryDirectory(dir=options.folder) as scratch:
        for model in options.models:
            heading(f"{model}: from simulated loan files to its table, within {options.memory}")
            to_tables(Path(scratch), model, 5_000, options.memory)  # compiles
            runs = []
            for loans in (options.loans, 10 * options.loans):
                runs.append(to_tables(Path(scratch), model, loans, options.memory))
                describe(runs[-1], kept_bytes)
            small, large = runs
            target("Time of ten times the loans", large.seconds / small.seconds, most=10)
            target("Peak memory of ten times the loans", large.gib / small.gib, most=1.2)


if __name__ == "__main__":
    main()
