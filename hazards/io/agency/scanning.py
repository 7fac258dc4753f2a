"""One pass over a download: its partitions, and what only the whole file can show."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import IntArray
from hazards.data.ages import STATUSES
from hazards.data.quarters import month_label
from hazards.errors import InputError
from hazards.io.agency.archives import ahead, blocks
from hazards.io.agency.fields import id_texts
from hazards.io.agency.layouts import report_agreement
from hazards.io.agency.partitions import Partition, make_partition
from hazards.io.agency.recognising import Download, downloads_at_hand
from hazards.io.agency.records import Lives, Records, follow, read_records
from hazards.io.agency.terms import Originations, open_originations, read_msa, read_terms
from hazards.io.options import Loans

_MOST_TRAILING = 2
"""Real files lack the records of a few loans, but not of a run of them at the end."""
_YOUNG_MONTHS = 6
"""A loan whose first payment is this near the cut-off, or later, may have no record yet."""
_ROUND_NUMBER = 1_000
"""A file that ends on a multiple of so many whole lines was cut on purpose."""

_BLOCKS_IN_ALL, _FEWEST_BLOCKS = 32, 2


class Scan:
    """Once `partitions` is exhausted, the attributes describe the whole download.

    A scan is the same whatever `loans.invalid` is: it leaves faulty loans out, and keeps in
    `refusal` what a study that stops at them is told. `most_blocks` reads the first loans alone.
    """

    def __init__(self, download: Download, spec: Loans, most_blocks: int | None = None) -> None:
        self.download, self.spec, self._most_blocks = download, spec, most_blocks
        self.refusal: str | None = None
        self.keys: IntArray = np.zeros(0, np.int64)
        """Those of every loan, with records or without."""
        self.last_month = 0
        self.open_until: Counter[int] = Counter()
        """The loans without a zero-balance code, by the month of their last record."""
        self.without_records: IntArray = np.zeros(0, np.int64)
        self.warnings: list[str] = []
        self.counts: Counter[str] = Counter()
        self._keys: list[IntArray] = []
        self._lines: list[IntArray] = []
        self._last_line = 0

    def partitions(self, scratch: Path) -> Iterator[Partition]:
        terms_file, months_file = self.download.origination, self.download.performance
        assert terms_file.layout is not None
        with ExitStack() as stack:
            # One thread reads and unzips, a second parses, and this one follows the loans.
            text = stack.enter_context(ahead(blocks(months_file.member, months_file.skip), 4))
            records = read_records(months_file, text, self.spec.partition_size, self._most_blocks)
            batches = map(Records.join, stack.enter_context(ahead(records, 2)))
            originations = None
            if terms_file != months_file:
                originations = stack.enter_context(
                    open_originations(terms_file, scratch, self._most_blocks)
                )
            for batch in batches:
                final_key = self._note_loans(batch)
                lives = follow(batch, self.spec, terms_file.layout.mixes_note_sales)
                keys, last = lives.first("key"), lives.last("month")
                self.last_month = max(self.last_month, int(last.max()))
                self.open_until.update(last[lives.code == 0].tolist())
                final_open = last[(keys == final_key) & (lives.code == 0)]
                terms = _look_up(originations, keys) if originations else read_terms(lives.digests)
                if originations and terms_file.layout.agency == "fannie":
                    at = terms.column_names.index("msa")
                    terms = terms.set_column(at, "msa", read_msa(lives.digests))
                partition = make_partition(lives, terms, self.download, self.spec)
                self.refusal = self.refusal or partition.refusal
                self.counts.update(partition.counts)
                yield replace(partition, left_out=self._with_status(partition, lives, terms))
        self.keys = seen = np.concatenate(self._keys)
        self._refuse_split_loans(seen, np.concatenate(self._lines))
        if len(final_open) and final_open[0] < self.last_month:
            self._cut_short(
                f"its last loan stops in {month_label(final_open[0])} with no zero-balance code, "
                f"while others go on to {month_label(self.last_month)}"
            )
        if originations:
            followed = np.isin(originations.keys, seen, assume_unique=True)
            self.without_records = originations.keys[~followed]
            self.keys = np.concatenate([seen, self.without_records])
            trailing = int(np.argmax(followed[::-1]))
            first_payments = originations.first_payments[len(followed) - trailing :]
            if (first_payments < self.last_month - _YOUNG_MONTHS).sum() > _MOST_TRAILING:
                self._cut_short(
                    f"it has no records of the last {trailing:,} loans of {terms_file.member}"
                )

    def summary(self) -> dict[str, Any]:
        """The finished scan as plain data."""
        still_open = self.open_until[self.last_month]
        unfollowed = {
            "without_records": len(self.without_records),
            "stopped": self.open_until.total() - still_open,
        }
        return {
            "last_month": self.last_month,
            "open": still_open,
            "counts": {**self.counts, **unfollowed},
            "warnings": self.warnings,
            "refusal": self.refusal,
            "key_range": [int(self.keys.min()), int(self.keys.max())],
        }

    def _with_status(self, partition: Partition, lives: Lives, terms: pa.Table) -> pa.Table:
        """The loans left out, with the status that each would have had."""
        maturity = terms["first_payment"].to_numpy() + terms["term_months"].to_numpy() - 1
        _, status = lives.ends(np.nan_to_num(maturity, nan=np.inf), self.spec)
        places = pc.index_in(partition.left_out["loan_id"], id_texts(lives.first("key")))
        return partition.left_out.append_column(
            "status", pa.array(STATUSES).take(status).take(places)
        )

    def _note_loans(self, batch: Records) -> int:
        starts = batch.starts[:-1]
        self._keys.append(batch.columns["key"][starts])
        self._lines.append(batch.columns["line"][starts])
        self._refuse_split_loans(self._keys[-1], self._lines[-1])
        self._last_line = int(batch.columns["line"][starts[-1] :].max())
        return int(self._keys[-1][-1])

    def _refuse_split_loans(self, keys: IntArray, lines: IntArray) -> None:
        order = np.argsort(keys, kind="stable")
        if (twice := np.flatnonzero(np.diff(keys[order]) == 0)).size:
            first, again = order[twice[0] : twice[0] + 2]
            raise InputError(
                f"{self.download.performance.member}, line {lines[again]}: loan "
                f"{id_texts(keys[[again]])[0]} also has records from line {lines[first]}, with "
                "other loans between. Sort the file by loan id, or download it again."
            )

    def _cut_short(self, sign: str) -> None:
        message = f"{self.download.performance.member} is cut short: {sign}."
        if self._last_line % _ROUND_NUMBER == 0:
            message += f" With exactly {self._last_line:,} lines, it is taken for an extract."
        elif self.refusal is None:
            self.refusal = (
                f"{message}\nDownload it again or, if it is an extract or is known to be whole, "
                'set loans.invalid = "drop" to use the records that it has.'
            )
        self.warnings.append(message)


def _look_up(originations: Originations, keys: IntArray) -> pa.Table:
    rows = originations.find(keys)
    terms = originations.take(rows.clip(min=0))
    return terms if rows.min() >= 0 else terms.take(pa.array(np.arange(len(rows)), mask=rows < 0))


def check_first_loans(spec: Loans) -> tuple[list[str], list[str]]:
    """Notes and warnings on how well the fields of each download's first loans agree."""
    downloads = downloads_at_hand(spec)
    if not downloads:
        return [], ["No file was opened, so the reading of the loans is not checked."]
    most = max(_BLOCKS_IN_ALL // len(downloads), _FEWEST_BLOCKS)
    files: list[tuple[str, Mapping[str, int]]] = []
    loans = 0
    for download in downloads:
        with TemporaryDirectory(prefix="hazards-check-") as scratch:
            scan = Scan(download.copying_to(Path(scratch)), spec, most_blocks=most)
            loans += sum(len(partition.loans) for partition in scan.partitions(Path(scratch)))
        files.append((str(download.origination.member), scan.counts))
    notes, warnings = report_agreement(files)
    return [
        f"The files' first loans, {loans:,} in all, are read for these checks.",
        *notes,
    ], warnings
