"""A finished study's loans, panel and fits, as its run stored them."""

import json
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hazards.errors import InputError
from hazards.fitting.fit import Fit

NEWEST_FORMAT = 1


def open_study(path: str | os.PathLike[str], out: str | os.PathLike[str] = ".") -> "StudyResults":
    """The loans, panel and fits that a study's run stored.

    Nothing is run, and no input file is read.

    Parameters
    ----------
    path : str or Path
        The study file, or its folder of data such as `data/my`.
    out : str or Path
        The folder that holds `data/`, if the run had `--out`.

    Returns
    -------
    StudyResults
        It has `loans`, `panel`, `before_entry`, `transitions` and `fits`.

    Examples
    --------
    `app` stands here for the command line, `hazards loans my.toml --out FOLDER`:

    >>> from tempfile import TemporaryDirectory
    >>> from hazards import simulate
    >>> from pipelines.cli import app
    >>> with TemporaryDirectory() as folder:  # doctest: +ELLIPSIS
    ...     simulate(200, seed=1).loans.to_csv(f"{folder}/loans.csv", index=False)
    ...     _ = Path(folder, "my.toml").write_text('loans.path = "loans.csv"')
    ...     app(["loans", f"{folder}/my.toml", "--out", folder], standalone_mode=False)
    ...     loans = open_study(f"{folder}/my.toml").loans
    loans     200 of 200 loans...
    >>> loans["note_rate"].head(2).tolist()
    [0.165, 0.125]
    """
    path = Path(path)
    places = [path, *(Path(top) / "data" / path.stem for top in (out, path.parent))]
    for folder in places:
        if any(folder.glob("*/_manifest.json")):
            return StudyResults(folder)
    raise InputError(
        f"No results of {path} are in {places[1]}. Run the study first, or give the run's --out "
        "as out."
    )


@dataclass(frozen=True)
class StudyResults:
    """What a study's run stored, as `open_study` gives it.

    Each part is read whole on first use, and refused if an earlier stage has changed since it was
    made. Rates and ratios are decimals.

    Attributes
    ----------
    folder : Path
        The study's folder of data, such as `data/my`.
    """

    folder: Path

    @cached_property
    def loans(self) -> pd.DataFrame:
        """The loan table, as read, checked and selected."""
        has_panel = (self.folder / "panel" / "_manifest.json").is_file()
        if has_panel and _read_json(self.folder / "panel" / "_manifest.json")["summary"].get(
            "ready"
        ):
            raise InputError(f"{self.folder} holds a ready panel and no loan table. Use its panel.")
        manifest = self._manifest("loans")
        names = [f"{name}.parquet" for name in manifest["summary"]["partitions"]]
        names = [f"_merged/{n}" if f"_merged/{n}" in manifest["files"] else n for n in names]
        return self._read("loans", names).drop(columns="_line")

    @cached_property
    def panel(self) -> pd.DataFrame:
        """One row for each loan and period at risk."""
        summary = self._manifest("panel")["summary"]
        panel = self._read("panel", summary["partitions"])
        if "variables" in summary:
            panel.attrs["variables"] = summary["variables"]
        return panel

    @cached_property
    def before_entry(self) -> pd.DataFrame | None:
        """The late entrants' earlier quarters, for a fit with mass points, or None."""
        files = self._manifest("panel")["files"]
        names = [name for name in files if name.startswith("_before_entry/")]
        return self._read("panel", names) if names else None

    @cached_property
    def transitions(self) -> pd.DataFrame:
        """One row for each loan and pair of consecutive months."""
        return self._read("transitions", self._manifest("transitions")["summary"]["partitions"])

    @cached_property
    def fits(self) -> dict[str, Fit]:
        """Each model's fit, by its name in the study."""
        names = self._manifest("estimate")["summary"]["models"]
        files = {name: self.folder / "estimate" / f"{name}.json" for name in names}
        return {name: Fit.from_dict(_read_json(file)) for name, file in files.items()}

    def _manifest(self, stage: str) -> dict[str, Any]:
        """A stage's record, once it is known to follow from the stages before it."""
        file = self.folder / stage / "_manifest.json"
        if not file.is_file():
            raise InputError(f"{self.folder} has no {stage} stage. Run `hazards {stage}` first.")
        manifest = _read_json(file)
        if manifest["format_version"] > NEWEST_FORMAT:
            raise InputError(f"{file} is of a later release. Upgrade mortgage-hazards.")
        for earlier, digest in manifest["upstream"].items():
            if self._manifest(earlier)["digest"] != digest:
                raise InputError(
                    f"The {earlier} stage in {self.folder} has changed since {stage} was made. "
                    f"Run `hazards {stage}` again."
                )
        return manifest

    def _read(self, stage: str, names: list[str]) -> pd.DataFrame:
        try:
            tables = [pq.read_table(self.folder / stage / name) for name in names]
        except (OSError, pa.ArrowInvalid) as error:
            raise InputError(f"{error}. Run the study again, which mends it.") from error
        return pa.concat_tables(tables, promote_options="default").to_pandas(date_as_object=False)


def _read_json(file: Path) -> Any:
    try:
        return json.loads(file.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"{file} is damaged. Run the study again, which mends it.") from error
