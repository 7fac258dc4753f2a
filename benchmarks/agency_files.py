"""The loans stage on simulated agency files, beside pandas and a bare pyarrow scan.

python benchmarks/agency_files.py [--records 20000000] [--layout freddie-2023] [--no-pandas]
"""

import argparse
import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from agency_writer import LAYOUTS, agency_ids, monthly_records, write_agency
from measuring import heading, run, run_hazards, target

import hazards
from pipelines.readers.agency.recognising import recognise

# Both peers read only the monthly file, and only the columns that the stage reads from it.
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
    records, copies = monthly_records(loans), 0
    while copies * len(records) < wanted:
        loans["loan_id"] = agency_ids(len(loans), layout, copies * len(loans))
        files = write_agency(folder, layout, loans, records)
        copies += 1
    return files[-1], copies * len(records), copies * len(loans)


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
            ours = run_hazards("loans", study, "--out", folder)
        if f"of {loans:,} loans" not in ours.output:
            sys.exit(f"The stage did not read {loans:,} loans:\n{ours.output}")
        size = file.stat().st_size / 1e9
        heading(f"{options.layout}: {records:,} records of {loans:,} loans, {size:.2f} GB")
        columns = json.dumps(recognise(file)[0].layout.positions)
        runs = {"hazards loans": ours, "pyarrow": run(sys.executable, "-c", PYARROW, file, columns)}
        if not options.no_pandas:
            runs["pandas"] = run(sys.executable, "-c", PANDAS, file, columns)
    for name, result in runs.items():
        print(f"{name}: {result.seconds:.1f} s, {result.gib:.2f} GiB")
    if "pandas" in runs:
        target("Speed over pandas", runs["pandas"].seconds / ours.seconds, least=2)
    target("Time over a bare pyarrow scan", ours.seconds / runs["pyarrow"].seconds, most=2)
    target("Peak memory, GiB", ours.gib, most=2)


if __name__ == "__main__":
    main()
