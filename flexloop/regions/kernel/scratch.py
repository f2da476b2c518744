"""The kernel's largest tables, which it writes before it reads. So all grids on a thread share their memory."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray


def table(name: str, rows: int, columns: int, dtype: type) -> NDArray[Any]:
    size = rows * columns
    return _memory(threading.get_ident(), name, size.bit_length(), dtype)[:size].reshape(rows, columns)


@lru_cache(maxsize=64)
def _memory(thread: int, name: str, bits: int, dtype: type) -> NDArray[Any]:
    return np.zeros(1 << bits, dtype)
