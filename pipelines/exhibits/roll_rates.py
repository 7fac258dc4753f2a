"""The roll-rate table of the transitions stage."""

from pathlib import Path

import numpy as np

from hazards.data.partitions import PartitionedPanel
from hazards.reporting.grid import Number, Row, Span
from hazards.reporting.table import Table
from hazards.status.states import DESTINATIONS, MONTHS_AHEAD, STATES, monthly_matrix, roll_rates
from pipelines.exhibits.files import write_frame, write_table
from pipelines.running.parts import REPORTS
from pipelines.stored.reports import SIMULATED, TABLES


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
