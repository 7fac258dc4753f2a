"""A model's formula as a study key, so that a bad one is refused before any stage runs."""

from typing import Annotated

from pydantic import AfterValidator


def _readable(formula: str) -> str:
    from hazards.formulas.parsing import parse  # formulaic is slow to load

    parse(formula)
    return formula


Formula = Annotated[str, AfterValidator(_readable)]
