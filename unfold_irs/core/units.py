"""Watts and dBm, for numbers, arrays and tensors alike."""

import math
from typing import TypeVar

import numpy as np
from torch import Tensor

Values = TypeVar("Values", float, np.ndarray, Tensor)


def dbm_to_watts(dbm: Values) -> Values:
    """10^((dBm - 30) / 10)."""
    return 10 ** ((dbm - 30) / 10)


def watts_to_dbm(watts: Values) -> Values:
    """30 + 10 log10(watts), for positive ``watts``."""
    if isinstance(watts, Tensor):
        return 30 + 10 * watts.log10()
    return 30 + 10 * (np.log10(watts) if isinstance(watts, np.ndarray) else math.log10(watts))
