"""The reader's checks on the first loans of files that are too large to be read whole."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

from pipelines.readers.agency.agreement import report_agreement
from pipelines.readers.agency.recognising import downloads_at_hand
from pipelines.readers.agency.scanning import Scan
from pipelines.study.loans import Loans

_BLOCKS_IN_ALL, _FEWEST_BLOCKS = 32, 2


def check_first_loans(spec: Loans) -> tuple[list[str], list[str]]:
    """Notes and warnings on how well the fields of each download's first loans agree."""
    downloads = downloads_at_hand(spec)
    if not downloads:
        return [], ["No file was opened, so the reading of the loans is not checked."]
    blocks = max(_BLOCKS_IN_ALL // len(downloads), _FEWEST_BLOCKS)
    files: list[tuple[str, Mapping[str, int]]] = []
    loans = 0
    for download in downloads:
        counts: Counter[str] = Counter()
        with TemporaryDirectory(prefix="hazards-check-") as scratch:
            scan = Scan(download.copying_to(Path(scratch)), spec, most_blocks=blocks)
            for partition in scan.partitions(Path(scratch)):
                counts.update(partition.counts)
                loans += len(partition.loans)
        files.append((str(download.origination.member), counts))
    notes, warnings = report_agreement(files)
    return [
        f"The files' first loans, {loans:,} in all, are read for these checks.",
        *notes,
    ], warnings
