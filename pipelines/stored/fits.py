"""The estimate stage's fits, one JSON file each."""

import json
from pathlib import Path
from typing import Any

from hazards.fitting.fit import Fit
from pipelines.running.listing import Listing, StoredFile


def saved_fit(estimate: Listing, name: str) -> StoredFile:
    return estimate.file(f"{name}.json")


def load_fit(saved: StoredFile) -> Fit:
    return Fit.from_dict(json.loads(saved.path.read_text(encoding="utf-8")))


def write_fit(fit: Fit, folder: Path, name: str, record: dict[str, Any] | None = None) -> None:
    """The `record` is a `FittingStudy`, for whoever projects the fit outside its study."""
    saved = json.dumps(fit.to_dict() | ({"study": record} if record else {}), allow_nan=False)
    (folder / f"{name}.json").write_text(saved, encoding="utf-8")
