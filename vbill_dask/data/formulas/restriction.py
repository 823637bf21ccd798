"""What a formula from a saved file may do, unless its reader trusts the file."""

import ast
from collections.abc import Collection

import numpy as np

_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Constant, ast.Load, ast.Subscript, ast.Slice),
    *(
        ast.BinOp,
        ast.UnaryOp,
        ast.Compare,
        ast.operator,
        ast.unaryop,
        ast.cmpop,
        ast.List,
        ast.Tuple,
        ast.Set,
        ast.Dict,
    ),
)
# An attribute is judged by its name alone, so each of these is harmless on NumPy, pandas and every value.
_ATTRIBUTES = {
    name for name, value in vars(np).items() if isinstance(value, np.ufunc | float) and name[0] != "_"
} | set(
    """where select clip round digitize isin array column_stack float32 float64 int64 cut to_datetime Timestamp
    Timedelta astype between map replace fillna isna notna eq ne lt le gt ge pow str lower upper strip startswith
    endswith contains len slice dt year quarter month day days hour minute second weekday dayofweek dayofyear
    day_of_week day_of_year day_name month_name total_seconds
    normalize casefold title isnull notnull combine_first nan_to_num mask NA NaT to_numeric to_timedelta
    treatment sum helmert diff poly SAS custom""".split()  # noqa: SIM905
)


def forbidden(tree: ast.AST, names: Collection[str], known: Collection[str]) -> str | None:
    """The first thing in the tree that is not allowed. `names` are those that it uses, apart from columns."""
    for name in sorted(set(names) - set(known)):
        return name
    for node in ast.walk(tree):
        if not isinstance(node, _SYNTAX):
            return f"Python's {type(node).__name__}"
        if isinstance(node, ast.Attribute) and node.attr not in _ATTRIBUTES:
            return f".{node.attr}"
    return None
