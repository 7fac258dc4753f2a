"""The tables and figures that describe a study's data: its sample, curves and house prices."""

from pathlib import Path

from hazards.estimators.spe.appendix import appendix_tables, sample_note, termination_tables
from pipelines.exhibits.files import write_table
from pipelines.exhibits.findings import weighting_of
from pipelines.running.listing import StoredFile
from pipelines.running.store import Output
from pipelines.stored.market import load_series
from pipelines.stored.panel import READY_PERIOD
from pipelines.stored.parquet import read_parquet
from pipelines.stored.reports import FIGURES, TABLES
from pipelines.study.inputs import HousePrices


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
    bands = "Bands leave out the error of sampling the book." if weighting else ""
    figures = {
        "prepayment_rates_by_ltv": hazard_figure(hazards, "prepay", notes, period),
        "default_rates_by_ltv": hazard_figure(hazards, "default", notes, period),
        "survival_by_ltv": survival_figure(survival, [bands, *notes], period),
        "incidence_by_ltv": incidence_figure(incidence, notes, period),
    }
    for name, figure in figures.items():
        save_figure(figure, folder / FIGURES, name)


def draw_index(index: Output, spec: HousePrices, notes: list[str], folder: Path) -> None:
    from hazards.reporting.plots.house_prices import index_figure
    from pipelines.exhibits.pictures import save_figure

    series = load_series(index, index.summary | {"alternatives": []})
    values = series.lagged(-spec.lag).to_frame()
    title = "Published house price index" if spec.path else "Repeat-sales house price index"
    if filled := int(values["filled"].sum()):
        notes = [f"{filled:,} of the {len(values):,} values are filled in.", *notes]
    if spec.fallback:
        notes = ["Fallback indexes are not drawn.", *notes]
    save_figure(index_figure(values, title, notes), folder / FIGURES, "house_price_index")
