"""The operations that a tape can hold, and what each one means."""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any

import numpy as np
from scipy import special


class Op(IntEnum):
    """Operation codes. The enum in csrc/common/tape.pyx lists them in the same order.

    Pickles hold a traced function as nodes with these codes, so a code must never change.
    """

    # Leaves.
    CONSTANT = 0
    INPUT = auto()
    COLUMN = auto()
    # Ways out of the vector lanes. Only compiled code holds the last two.
    MEAN = auto()
    MEAN_PRODUCT = auto()
    STORE = auto()
    # Three operands.
    SELECT = auto()
    TAKE = auto()
    # Two operands.
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    CHAIN = auto()
    DIVIDE = auto()
    MINIMUM = auto()
    MAXIMUM = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    POWER = auto()
    ARCTAN2 = auto()
    REMAINDER = auto()
    # One operand.
    NEGATIVE = auto()
    ABSOLUTE = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    LOG1P = auto()
    EXPIT = auto()
    EXPM1 = auto()
    FLOOR = auto()
    RINT = auto()
    CBRT = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ARCSIN = auto()
    ARCCOS = auto()
    ARCTAN = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ARCSINH = auto()
    ARCCOSH = auto()
    ARCTANH = auto()
    ERF = auto()
    ERFC = auto()


def _chain(a: float, b: float) -> float:
    """Multiply, with zero beating infinity and NaN.

    The chain rule uses this product, so that the branch which `np.where` did not take, or the
    infinite slope of a norm at 0, cannot spoil a derivative.
    """
    return 0.0 if a == 0 or b == 0 else a * b


#: Operations that are a NumPy or SciPy ufunc of the same name.
UFUNCS: dict[Op, np.ufunc] = {
    op: getattr(np, op.name.lower(), None) or getattr(special, op.name.lower())
    for op in Op
    if op >= Op.ADD and op != Op.CHAIN
}

#: How to compute an operation on constants.
MEANING: dict[Op, Callable[..., Any]] = {**UFUNCS, Op.CHAIN: _chain}

#: Operations whose result is constant piece by piece.
STEPS = frozenset({Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.FLOOR, Op.RINT, Op.TAKE})

#: Operations whose slope can jump.
KINKS = STEPS | {Op.MINIMUM, Op.MAXIMUM, Op.ABSOLUTE, Op.REMAINDER, Op.SELECT}

#: Those of them whose value does not.
CONTINUOUS_KINKS = frozenset({Op.MINIMUM, Op.MAXIMUM, Op.ABSOLUTE})
