"""The loans stage on simulated agency files, beside pandas and a bare pyarrow scan.

python benchmarks/agency_files.py [--records 20000000] [--layout freddie-2023] [--no-pandas]
"""

import argparse
import json
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from agency_writer import LAYOUTS, agency_ids, monthly_records, write_agency
from measuring import heading, run, run_hazards, target

import hazards
from hazards.io.agency.layouts import FREDDIE_LOSS_PARTS
from hazards.io.agency.recognising import recognise

# Both peers read only the monthly file, and only the columns that the stage needs from it.
PANDAS = """
import json, sys, pandas as pd
at = json.loads(sys.argv[2])
texts = {at[name] - 1: str for name in ("loan_id", "delinquency")}
rows = pd.read_csv(sys.argv[1], sep="|", header=None, dtype=texts, low_memory=True,
                   usecols=[position - 1 for position in at.values()])
rows.columns = sorted(at, key=at.get)
rows["late"] = rows["month"].where(~rows["delinquency"].isin([f"{n:0{w}d}" for n in range(6)
                                                              for w in (1, 2)]))
print(len(rows.groupby("loan_id", sort=False).agg(
    first=("month", "first"), last=("month", "last"), late=("late", "first"),
    code=("zero_balance_code", "last"), balance=("balance", "last"))))
"""
PYARROW = """
import json, sys, pyarrow as pa
from pyarrow import csv
at = json.loads(sys.argv[2])
numbers = ("balance", "removal_balance", "actual_loss", "zero_balance_code")
types = {f"f{p - 1}": pa.float64() if name in numbers else pa.string() for name, p in at.items()}
print(sum(len(batch) for batch in csv.open_csv(
    sys.argv[1], csv.ReadOptions(autogenerate_column_names=True), csv.ParseOptions(delimiter="|"),
    csv.ConvertOptions(include_columns=list(types), column_types=types))))
"""


def write_files(folder: Path, layout: str, wanted: int) -> tuple[Path, int, int]:
    """The monthly file, its records and its loans: one simulated portfolio under ever new ids."""
    loans = hazards.simulate(5000, seed=1).loans
    records = monthly_records(loans)
    copies = -(-wanted // len(records))
    quarters = loans["origination_date"].dt.to_period("Q")
    written = 0
    for _, vintage in loans.groupby(quarters):  # so that the ids ascend, as in real files
        own = records[records["loan"].isin(vintage.index)]
        own = own.assign(loan=vintage.index.get_indexer(own["loan"]))
        book = pd.concat([vintage] * copies, ignore_index=True)
        book["loan_id"] = agency_ids(len(book), layout, written, book["origination_date"])
        months = pd.concat(own.assign(loan=own["loan"] + n * len(vintage)) for n in range(copies))
        files = write_agency(folder, layout, book, months)
        written += len(book)
    return files[-1], copies * len(records), written


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=20_000_000)
    parser.add_argument("--layout", choices=LAYOUTS, default="freddie-2023")
    parser.add_argument("--no-pandas", action="store_true", help="it holds the file in memory")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, wanted in (("warm", 1), ("study", options.records)):
            file, records, loans = write_files(folder / name, options.layout, wanted)
            study = folder / f"{name}.toml"
            study.write_text(f'[loans]\npath = "{name}"\nformat = "{LAYOUTS[options.layout][0]}"\n')
            time.sleep(2)  # a file that has only just been written is hashed more than once
            ours = run_hazards("loans", study, "--out", folder)
        if f"of {loans:,} loans" not in ours.output:
            sys.exit(f"The stage did not read {loans:,} loans:\n{ours.output}")
        size = file.stat().st_size / 1e9
        heading(f"{options.layout}: {records:,} records of {loans:,} loans, {size:.2f} GB")
        layout = recognise(file)[0].layout
        only_checked = FREDDIE_LOSS_PARTS if layout.agency == "freddie" else {}
        columns = json.dumps({n: at for n, at in layout.positions.items() if n not in only_checked})
        peers = {"pyarrow": PYARROW} | ({} if options.no_pandas else {"pandas": PANDAS})
        runs = {"hazards loans": ours}
        for name, script in peers.items():
            runs[name] = run(sys.executable, "-c", script, file, columns)
    for name, result in runs.items():
        cpu = result.cpu_seconds
        print(f"{name}: {result.seconds:.1f} s, {cpu:.1f} s of CPU, {result.gib:.2f} GiB")
    if "pandas" in runs:
        target("Speed over pandas", runs["pandas"].seconds / ours.seconds, least=2)
    scan = runs["pyarrow"]
    target("Time over a bare pyarrow scan", ours.seconds / scan.seconds, most=1.7)
    target("CPU time over a bare pyarrow scan", ours.cpu_seconds / scan.cpu_seconds, most=2)
    target("Peak memory, GiB", ours.gib, most=2)


if __name__ == "__main__":
    main()
