"""Conditions such as "width < 20 and not POOR_DISTANCE", interpreted and never executed."""

import ast
import itertools
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rvdask.errors import RvdaskError
from rvdask.posteriors.store import Flag

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {"abs": np.abs, "sqrt": np.sqrt}
# As in pandas. With Python's precedence, `a < 1 & b < 2` would silently mean something else.
_WORDS = {"&": " and ", "|": " or ", "~": " not "}


def holds(condition: str, table: pd.DataFrame) -> NDArray[np.bool_]:
    """Whether each row of a percentile table meets the condition."""
    text = re.sub("[&|~]", lambda match: _WORDS[match[0]], condition)
    try:
        with np.errstate(all="ignore"):
            result = _truth(ast.parse(" ".join(text.split()), mode="eval").body, table)
    except (SyntaxError, ValueError, OverflowError, RecursionError) as error:
        raise RvdaskError(
            f"The condition {condition!r} cannot be used: {error.args[0]}. Write it like "
            f'"width < 20 and not POOR_DISTANCE", from the columns {", ".join(table)} and the '
            f"flags {', '.join(Flag.__members__)}."
        ) from None
    return np.broadcast_to(result, len(table))


def _truth(node: ast.expr, table: pd.DataFrame) -> Any:
    match node:
        case ast.BoolOp(op, values):
            return reduce(_OPERATORS[type(op)], (_truth(value, table) for value in values))
        case ast.UnaryOp(ast.Not(), operand):
            return ~_truth(operand, table)
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            pairs = itertools.pairwise(_number(side, table) for side in (left, *others))
            tests = (_OPERATORS[type(op)](*pair) for op, pair in zip(ops, pairs, strict=True))
            return reduce(np.logical_and, tests)
        case ast.Name(name) if name in Flag.__members__:
            return table["flags"].to_numpy() & int(Flag[name]) != 0
    raise ValueError(f"{ast.unparse(node)} is neither a comparison nor a flag")


def _number(node: ast.expr, table: pd.DataFrame) -> Any:
    match node:
        case ast.Constant(int() as value):
            return int(np.int64(value))
        case ast.Constant(float() as value):
            return value
        case ast.Name(name) if name in table:
            column = table[name].to_numpy()
            return column if column.dtype.kind == "f" else column.astype(np.int64)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_number(operand, table))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_number(left, table), _number(right, table))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_number(argument, table))
    raise ValueError(f"{ast.unparse(node)} is not a column, a number or arithmetic on them")
