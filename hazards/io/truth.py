"""The file of true coefficients that a table can show beside the estimates."""

import math
from pathlib import Path

import pandas as pd
import pyarrow as pa

from hazards.data.ages import CAUSES
from hazards.errors import InputError
from hazards.io.numbers import parse_numbers

_COLUMNS = ["equation", "term", "value"]
_LAYOUT = "Give a UTF-8 CSV file with the columns equation, term and value."


def read_truth(path: Path) -> dict[tuple[str, str], float]:
    """The value of each equation and term."""
    try:
        rows = pd.read_csv(path, dtype=str, keep_default_na=False, skip_blank_lines=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). {_LAYOUT}") from error
    if rows.empty or not set(_COLUMNS) <= set(rows):
        raise InputError(f"{path} holds no true coefficients. {_LAYOUT}")
    truth: dict[tuple[str, str], float] = {}
    for line, fields in enumerate(rows[_COLUMNS].itertuples(index=False), 2):
        equation, term, text = (field.strip() for field in fields)
        if not (equation or term or text):
            continue
        value = float(parse_numbers(pa.array([text]), ".").values[0])
        is_plain = not {",", "%"} & set(text)  # 4,125 and 4% could each be two numbers
        if equation not in CAUSES or not term or not (is_plain and math.isfinite(value)):
            raise InputError(
                f"{path}, line {line}: cannot read `{equation},{term},{text}`. "
                "Give prepay or default, a term and a number."
            )
        if (equation, term) in truth:
            raise InputError(f"{path}, line {line}: a second value of {term}. Keep one.")
        truth[equation, term] = value
    return truth
