"""Numbers that stand for a missing value, such as -9999."""

import re

import numpy as np
from numpy.typing import NDArray

from .reader import Table
from .sheet import Mask

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(2, 11) for decimals in range(5)]
_CODES = np.array([*_NINES, 6999, 7777, 8888, 9998, 88888, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1])
_DECLARED = (
    r"(?i)(?:missing|no.?data|fill.?value|invalid|fehl(?:wert|end)|manquant)[^\d\n]{0,40}?(-\d+(?:\.\d+)?|9{3,})"
)
_DECLARED_BEFORE = r"(?i)(?<![\w-])(-\d+(?:\.\d+)?|9{3,})[^\d\n,;]{1,20}(?:missing|no.?data)"


def missing_codes(table: Table, values: NDArray[np.float64], *, prices: bool = False) -> tuple[Mask, Mask]:
    """Which of a column's values are codes, and which only may be. A code must stand far from the other values."""
    doubtful = np.zeros(len(values), bool)
    if table.keys.missing is not None:
        return np.isin(values, table.keys.missing), doubtful
    said = [float(code) for pattern in (_DECLARED, _DECLARED_BEFORE) for code in re.findall(pattern, table.sheet.title)]
    said += table.sheet.convention.missing if table.sheet.convention else ()
    size = np.abs(values)
    sure = np.isin(values, said) | (size >= 1e20)
    alike = (np.isin(size, _CODES) | (values == -1)) & ~sure
    others = values[~alike & ~sure & ~np.isnan(values)]
    if not alike.any() or not len(others):
        return sure | alike & (values <= -999), doubtful
    largest = np.abs(others).max()
    far = alike & (size > np.where(size < 99_999, 3, 1.5) * largest) & (size > (1 if largest else 998))
    far |= alike & (values <= -999) & (values < 2 * others.min())
    if prices:  # markets do reach -99, and some are capped at 999
        doubtful = far & (size < 9998) & (values > -999) & (size < 50 * largest)
        return sure | far & ~doubtful, doubtful
    doubtful = far & (values > 0) & (size < 999) & (size < 20 * largest)
    below = alike & (values < 0) & (others.min() >= 0) & ((size > 1) | (others.min() > 10))
    return sure | below | far & ~doubtful, doubtful
