"""The tables and figures of a study's data: its sample, curves, house prices and roll rates."""

from pathlib import Path

import numpy as np

from hazards.data.partitions import PartitionedPanel
from hazards.estimators.spe.appendix import appendix_tables, sample_note, termination_tables
from hazards.io.options import HousePrices
from hazards.reporting.grid import Number, Row, Span
from hazards.reporting.table import Table
from hazards.status.states import DESTINATIONS, MONTHS_AHEAD, STATES, monthly_matrix, roll_rates
from pipelines.exhibits.files import FIGURES, SIMULATED, TABLES, write_frame, write_table
from pipelines.exhibits.findings import weighting_of
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS
from pipelines.running.store import Output
from pipelines.stored.market import load_series
from pipelines.stored.panel import READY_PERIOD
from pipelines.stored.parquet import read_parquet


def write_appendix(
    sample: StoredFile, left_out: dict[str, int], notes: list[str], folder: Path
) -> None:
    rows = read_parquet(sample)
    notes = [sample_note(len(rows), left_out), *notes]
    if READY_PERIOD in rows:  # the other tables' columns would be in units of the user's own
        tables = termination_tables(rows, notes, rows[READY_PERIOD].iloc[0])
    else:
        tables = appendix_tables(rows, notes)
    for name, table in tables.items():
        write_table(table, folder / TABLES, name)


def draw_curves(cells: Output, notes: list[str], folder: Path) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.curves.plots import hazard_figure, incidence_figure, survival_figure
    from pipelines.exhibits.pictures import save_figure

    hazards, survival, incidence = (
        read_parquet(cells.file(f"{name}_by_ltv.parquet"))
        for name in ("hazards", "survival", "incidence")
    )
    weighting, period = weighting_of(hazards), cells.summary["period"]
    notes = [weighting, *notes]
    figures = {
        "prepayment_rates_by_ltv": hazard_figure(hazards, "prepay", notes, period),
        "default_rates_by_ltv": hazard_figure(hazards, "default", notes, period),
        "survival_by_ltv": survival_figure(survival, notes, period),
        "incidence_by_ltv": incidence_figure(incidence, notes, period),
    }
    for name, figure in figures.items():
        save_figure(figure, folder / FIGURES, name)


def draw_index(index: Output, spec: HousePrices, notes: list[str], folder: Path) -> None:
    from hazards.reporting.plots.estimates import index_figure
    from pipelines.exhibits.pictures import save_figure

    series = load_series(index, index.summary | {"alternatives": []})
    values = series.lagged(-spec.lag).to_frame()
    title = "Published house price index" if spec.path else "Repeat-sales house price index"
    if filled := int(values["filled"].sum()):
        notes = [f"{filled:,} of the {len(values):,} values are filled in.", *notes]
    if spec.fallback:
        notes = ["Fallback indexes are not drawn.", *notes]
    save_figure(index_figure(values, title, notes), folder / FIGURES, "house_price_index")


def write_roll_rates(transitions: PartitionedPanel, simulated: bool, folder: Path) -> None:
    rates = roll_rates(transitions)
    shares = rates["share"].to_numpy().reshape(len(STATES), -1)
    counts = rates["transitions"].to_numpy().reshape(shares.shape).sum(axis=1)
    ahead = np.linalg.matrix_power(monthly_matrix(shares), MONTHS_AHEAD)[: len(STATES)]
    ahead[counts == 0] = np.nan
    write_frame(
        rates.assign(share_after_12_months=ahead.ravel()), folder / REPORTS / "roll_rates.csv"
    )
    notes = (SIMULATED,) * simulated
    repeated = (
        "The monthly rates, applied twelve times. A state that is never left holds its loans."
    )
    for name, title, matrix, own in (
        ("roll_rates", "Roll rates: payment state one month on", shares, ()),
        ("roll_rates_12_months", "Payment state twelve months on", ahead, (repeated,)),
    ):
        header: tuple[Row, ...] = (
            ("", Span("To", len(DESTINATIONS)), ""),
            ("From", *(state.capitalize() for state in DESTINATIONS), "Loan-months"),
        )
        body: tuple[Row, ...] = tuple(
            (state.capitalize(), *(Number(x, 2, percent=True) for x in row), Number(int(n), 0))
            for state, row, n in zip(STATES, matrix, counts, strict=True)
        )
        write_table(Table(title, header, body, notes=(*own, *notes)), folder / TABLES, name)
