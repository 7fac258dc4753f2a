"""Tables of summary statistics and of correlations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal
from warnings import warn

import numpy as np
import pandas as pd

from hazards.compute.workers import one_blas_thread
from hazards.data.ages import STATUSES
from hazards.data.partitions import unique
from hazards.description.options import (
    OUTCOME,
    USUAL_STATISTICS,
    SummaryOptions,
    name_of,
    probability_of,
)
from hazards.description.sample import Sample, Size
from hazards.description.statistics import (
    Blocks,
    level_counts,
    moments,
    pairwise_correlations,
    quantiles,
)
from hazards.errors import DataWarning, InputError, listing
from hazards.fitting.driver import period_of
from hazards.fitting.fit import Fit
from hazards.formulas.design import level_text
from hazards.reporting.grid import Cell, Number, Row, Span
from hazards.reporting.maths import joined
from hazards.reporting.options import TableOptions, Text
from hazards.reporting.table import Table
from hazards.reporting.term_labels import own_label, term_label

_ENDINGS = (*STATUSES, "no exit")
_HEADINGS = {"count": "N", "sd": "SD"}


@dataclass(frozen=True, repr=False)
class DescriptiveTable(Table):
    """A table of summary statistics or correlations, with the formats of any other `Table`.

    Attributes
    ----------
    frame : DataFrame
        Its numbers, unrounded.
    """

    frame: pd.DataFrame = field(kw_only=True, compare=False)

    def without_frame(self) -> Table:
        """The same table as a plain `Table`."""
        return Table(**{own.name: getattr(self, own.name) for own in fields(Table)})


@dataclass(frozen=True)
class Wording:
    """The user's labels and notes, and the unit of the panel's ages."""

    labels: Mapping[str, str]
    notes: Sequence[str]
    period: str

    def variable(self, name: str) -> str:
        built_in = {OUTCOME: "Outcome", "event": "Event"}
        return term_label(name, {**built_in, **self.labels})

    def variables(self, names: Sequence[str]) -> str:
        return joined(*map(self.variable, names), between=", ")

    def level(self, name: str, level: str) -> str:
        return own_label(f"{name}[{level}]", self.labels) or joined(
            self.variable(name), ": ", level
        )

    def group(self, by: Sequence[str], levels: Sequence[Any]) -> str:
        words = []
        for key, level in zip(by, levels, strict=True):
            text = "Missing" if level is None else level_text(level)
            plain = text.capitalize() if key in (OUTCOME, "event") and text in _ENDINGS else text
            words.append(own_label(f"{key}[{text}]", self.labels) or plain)
        return joined(*words, between=", ")


def describe(
    panel: pd.DataFrame,
    columns: str | Sequence[str] | None = None,
    *,
    by: str | Sequence[str] | None = None,
    unit: Literal["loans", "rows"] = "loans",
    at: Literal["first", "last"] = "first",
    model: Fit | None = None,
    weights: str | None = None,
    where: str | None = None,
    statistics: str | Sequence[str] | None = None,
    digits: int | None = None,
    labels: Mapping[str, Text] | None = None,
    title: Text | None = None,
    notes: Text | Sequence[Text] = (),
) -> DescriptiveTable:
    """A table of summary statistics, for the whole sample and for each group.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk. Without a model, a table of loans will do.
    columns : str or list of str
        What to describe: by default, the model's variables. Text and categories get the share of
        each value, as does a number written `C(vintage)`.
    by : str or list of str, optional
        The columns whose values make the groups. `"outcome"` is how the loan's last row in the
        sample ends, and `"event"` how the row itself does.
    unit : {"loans", "rows"}
        Whether each loan counts once, or each loan-quarter.
    at : {"first", "last"}
        For loans, which of a loan's rows in the sample gives its values.
    model : Fit, optional
        Describe exactly the rows that this model was fitted on, with its weights.
    weights, where : str, optional
        Without a model, a column of sampling weights, and a condition that the rows must meet.
    statistics : list of str, optional
        Any of `count`, `missing`, `mean`, `sd`, `min`, `median`, `max`, and percentiles such as
        `p95`. By default a table with groups shows the mean and SD, and one without shows all.
    digits : int, optional
        Decimals. By default three, and fewer for a column of large numbers.
    labels : dict, optional
        The text to show for a column, or for a group such as `"outcome[prepaid]"`.
    title : str, optional
        The table's title.
    notes : str or list of str, optional
        Notes to put beneath it.

    Returns
    -------
    DescriptiveTable
        In every format. Its `frame` has a row for each `variable`, `level` and `group`, and a
        column for each statistic.

    Examples
    --------
    >>> loans = pd.DataFrame({"ltv": [0.5, 0.7, 0.9], "kind": ["a", "a", "b"]})
    >>> describe(loans, "ltv", by="kind").frame[["group", "count", "mean"]]
      group  count  mean
    0   All      3   0.7
    1     a      2   0.6
    2     b      1   0.9
    """
    sample, wording = _prepared(locals())
    return summary_table(sample, wording)


def correlations(
    panel: pd.DataFrame,
    columns: str | Sequence[str] | None = None,
    *,
    unit: Literal["loans", "rows"] = "loans",
    at: Literal["first", "last"] = "first",
    model: Fit | None = None,
    weights: str | None = None,
    where: str | None = None,
    digits: int | None = None,
    labels: Mapping[str, Text] | None = None,
    title: Text | None = None,
    notes: Text | Sequence[Text] = (),
) -> DescriptiveTable:
    """A table of Pearson's correlations, each over the loans or rows that have both columns.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk. Without a model, a table of loans will do.
    columns : list of str, optional
        Two or more columns of numbers: by default, the model's variables. A note names any
        categories, which are left out.
    unit : {"loans", "rows"}
        Whether each loan counts once, or each loan-quarter.
    at : {"first", "last"}
        For loans, which of a loan's rows in the sample gives its values.
    model : Fit, optional
        Use exactly the rows that this model was fitted on, with its weights.
    weights, where : str, optional
        Without a model, a column of sampling weights, and a condition that the rows must meet.
    digits : int, optional
        Decimals, by default two.
    labels : dict, optional
        The text to show for a column.
    title : str, optional
        The table's title.
    notes : str or list of str, optional
        Notes to put beneath it.

    Returns
    -------
    DescriptiveTable
        The lower triangle, in every format. Its `frame` is the whole matrix.

    Examples
    --------
    >>> loans = pd.DataFrame({"ltv": [0.5, 0.7, 0.9], "fico": [780, 700, 740]})
    >>> round(float(correlations(loans, ["ltv", "fico"]).frame.loc["ltv", "fico"]), 6)
    -0.5
    """
    sample, wording = _prepared(locals())
    return correlation_table(sample, wording, sample.units.options.title)


def _prepared(arguments: Mapping[str, Any]) -> tuple[Sample, Wording]:
    """From a public function's `locals()`."""
    panel, fit = arguments["panel"], arguments["model"]
    text = TableOptions.of({key: arguments[key] for key in ("labels", "notes")})
    sample = Sample.of(panel, SummaryOptions.of(arguments), fit)
    for warning in sample.warnings:
        warn(warning, DataWarning, stacklevel=3)
    return sample, Wording(text.labels, text.notes, fit.period if fit else period_of(panel))


@one_blas_thread
def summary_table(sample: Sample, wording: Wording) -> DescriptiveTable:
    """See `describe`."""
    units, shown = sample.units, sample.units.options.shown
    with sample.blocks() as blocks:
        sizes = _sizes(blocks)
        headings = {0: "All"}
        for number, levels in enumerate(units.groups if units.by else (), start=1):
            if sizes[number].loans:
                headings[number] = wording.group(units.by, levels)
        frame = _statistics(sample, blocks, sizes, headings)

    width = len(shown)
    body = []
    for start in range(0, len(frame), len(headings)):  # a table's row has a record for each group
        records = frame.iloc[start : start + len(headings)].to_dict("records")
        name, level = records[0]["variable"], records[0]["level"]
        label = wording.variable(name) if level is None else wording.level(name, level)
        digits = _digits(records[0], units.options.digits)
        body.append((label, *(_cell(own, key, digits) for own in records for key in shown)))

    notes = [f"Groups are by {wording.variables(units.by)}."] if units.by else []
    if frame["level"].notna().any() and "mean" in shown:
        notes.append("A category's mean is its share of the values that are not missing.")
    gaps = frame.iloc[:: len(headings)].drop_duplicates("variable").query("missing > 0")
    if len(gaps) and "missing" not in shown:
        counts = (f"{wording.variable(row.variable)} {row.missing:,}" for row in gaps.itertuples())
        notes.append(f"Missing values: {'; '.join(counts)}.")
    return DescriptiveTable(
        units.options.title or "Summary statistics",
        header=(
            ("", *(Span(heading, width) for heading in headings.values())),
            ("", *[_HEADINGS.get(key, key.capitalize()) for key in shown] * len(headings)),
        ),
        body=tuple(body),
        footer=_footer(sample, wording, [sizes[number] for number in headings], width),
        notes=_notes(sample, wording, notes),
        frame=frame,
    )


def _statistics(
    sample: Sample, blocks: Blocks, sizes: Sequence[Size], groups: Mapping[int, str]
) -> pd.DataFrame:
    """A record for each variable, level and group, in that order."""
    units = sample.units
    statistics = unique([*USUAL_STATISTICS, *units.options.shown])
    probabilities = {key: p for key in statistics if (p := probability_of(key))}
    numbers = [k for k, column in enumerate(units.columns) if column not in units.levels]
    found = moments(blocks, [(k, group) for k in numbers for group in groups])
    ranked = quantiles(blocks, found, list(probabilities.values()))
    totals = [size.loans if units.options.unit == "loans" else size.rows for size in sizes]

    records = []
    for k, column in enumerate(units.columns):
        name = name_of(column)
        if k in numbers:
            for group, heading in groups.items():
                own = found[k, group]
                records.append(
                    {"variable": name, "level": None, "group": heading}
                    | {"count": own.count, "missing": totals[group] - own.count}
                    | {key: getattr(own, key) for key in ("mean", "sd", "min", "max")}
                    | {key: ranked[(k, group), p] for key, p in probabilities.items()}
                )
            continue
        levels = units.levels[column]
        if not levels:
            raise InputError(f"{name} has no value in the sample. Leave it out.")
        tallies = {group: level_counts(blocks, (k, group), len(levels)) for group in groups}
        for place, level in enumerate(levels):
            for group, (counts, weights) in tallies.items():
                records.append(
                    {"variable": name, "level": level_text(level), "group": groups[group]}
                    | {"count": int(counts[place]), "missing": totals[group] - int(counts.sum())}
                    | {"mean": weights[place] / weights.sum() if weights.any() else np.nan}
                )
    return pd.DataFrame(records, columns=["variable", "level", "group", *statistics])


def _digits(record: Mapping[Any, Any], stated: int | None) -> int:
    """Shares get one decimal of a percent. Numbers get fewer the larger they are."""
    if record["level"] is not None:
        return 1 if stated is None else max(stated - 2, 0)
    if stated is not None:
        return stated
    size = np.nanmax([abs(record["mean"]), record["sd"], 1])
    return max(3 - int(np.log10(size)), 0)


def _cell(record: Mapping[Any, Any], statistic: str, digits: int) -> Cell:
    if statistic in ("count", "missing"):
        return Number(record[statistic], 0)
    if record["level"] is None:
        return Number(record[statistic], digits)
    return Number(record["mean"], digits, percent=True) if statistic == "mean" else ""


@one_blas_thread
def correlation_table(sample: Sample, wording: Wording, title: str | None) -> DescriptiveTable:
    """See `correlations`."""
    units = sample.units
    numbers = [k for k, column in enumerate(units.columns) if column not in units.levels]
    if len(numbers) < 2:
        raise InputError("Correlations need at least two columns of numbers. Name more columns.")
    with sample.blocks() as blocks:
        size = _sizes(blocks)[0]
        found = moments(blocks, [(k, 0) for k in range(len(units.columns))])
        matrices = pairwise_correlations(blocks, np.array([own.mean for own in found.values()]))
    matrix, counts = (own[np.ix_(numbers, numbers)] for own in matrices)
    names = [units.columns[k] for k in numbers]

    digits = 2 if units.options.digits is None else units.options.digits
    rounded = np.round(matrix, 12)  # so that no rounding error shows in place of zero
    body: list[Row] = []
    for k, name in enumerate(names):
        cells = [Number(value, digits) for value in rounded[k, : k + 1]]
        body.append(
            (joined(f"({k + 1}) ", wording.variable(name)), *cells, *[""] * (len(names) - k - 1))
        )
    unit = "loans" if units.options.unit == "loans" else f"loan-{wording.period}s"
    total = size.loans if units.options.unit == "loans" else size.rows
    notes = [f"Pearson's correlations over {total:,} {unit}."]
    if counts.min() < total:
        notes.append(f"Each pair uses those that have both values: {counts.min():,} at the fewest.")
    if categories := [wording.variable(name_of(c)) for c in units.columns if c in units.levels]:
        notes.append(f"Categories are left out: {listing(categories, len(categories))}.")
    return DescriptiveTable(
        title or "Correlations",
        header=(("", *(f"({k + 1})" for k in range(len(names)))),),
        body=tuple(body),
        notes=_notes(sample, wording, notes),
        frame=pd.DataFrame(matrix, index=names, columns=names),
    )


def _sizes(blocks: Blocks) -> list[Size]:
    totals = np.sum(blocks.summaries, axis=0)
    return [Size(int(loans), int(rows), weight) for loans, rows, weight in totals]


def _footer(sample: Sample, wording: Wording, sizes: Sequence[Size], width: int) -> tuple[Row, ...]:
    rows: dict[str, Sequence[float]] = {"Loans": [size.loans for size in sizes]}
    if not sample.is_loan_table:
        rows[f"Loan-{wording.period}s"] = [size.rows for size in sizes]
    if sample.units.weights:
        rows["Sum of weights"] = [size.weight for size in sizes]
    return tuple(
        (label, *(Span(Number(value, 0), width) for value in values))
        for label, values in rows.items()
    )


def _notes(sample: Sample, wording: Wording, own: Sequence[str]) -> tuple[str, ...]:
    """The user's notes, and then one paragraph on what was counted."""
    options, said = sample.units.options, [*sample.notes]
    if options.unit == "rows":
        said.append(f"Each loan-{wording.period} counts once, so long-lived loans count more.")
    elif sample.changing:
        names = wording.variables(sample.changing)
        said.append(
            f"Each loan counts once, with the values of its {options.at} {wording.period} in the "
            f"sample for {names}."
        )
    if weights := sample.units.weights:
        said.append(f"All but the counts are weighted by {weights}.")
    paragraph = " ".join([*said, *own])
    warnings = (f"Warning: {warning}" for warning in sample.warnings)
    return (*wording.notes, *filter(None, [paragraph]), *warnings)
