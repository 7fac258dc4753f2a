"""Which rows meet a condition such as `ltv <= 0.95 and state != 'CA'`."""

import ast

import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.errors import InputError
from hazards.formulas.expressions import columns_in, syntax_tree


def rows_meeting(condition: str, rows: pd.DataFrame, key: str) -> BoolArray:
    """`rows` has the columns that the condition names. `key` names it in messages."""
    columns = {name: _comparable(rows[name]) for name in columns_in(condition)}
    for node in ast.walk(syntax_tree(condition)):
        # Text times a number is that text repeated, without limit.
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Mod):
            for name in columns_in(ast.unparse(node)):
                if columns[name].dtype == object or columns[name].dtype == "category":
                    raise InputError(f"{key} computes with {name}, which is text. Compare it.")
    frame = pd.DataFrame(columns, index=rows.index, copy=False)
    try:
        result = frame.eval(condition.strip(), engine="python", local_dict={}, global_dict={})
    except (TypeError, ValueError, NotImplementedError, SyntaxError) as error:
        raise InputError(
            f"{key} cannot be evaluated ({error}). Compare numbers with numbers, and text "
            "or dates with quoted text."
        ) from error
    if not isinstance(result, pd.Series) or not pd.api.types.is_bool_dtype(result):
        raise InputError(f'{key} must be true or false for each loan, as in "ltv <= 0.95".')
    return result.to_numpy(dtype=bool, na_value=False)


def _comparable(values: pd.Series) -> pd.Series:
    """Small integers would overflow, and categories without an order refuse `<`."""
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.dtype.ordered:
        return values.astype(object)
    return values.astype("int64") if values.dtype.name in ("int8", "int16", "int32") else values
