"""The kernel's largest tables, which it writes before it reads. So all grids on a thread share their memory."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

_THREAD = threading.local()


def table(name: str, rows: int, columns: int, dtype: type) -> NDArray[Any]:
    memory, size = vars(_THREAD), rows * columns
    if name not in memory or len(memory[name]) < size:
        memory[name] = np.zeros(2 * size, dtype)  # what is never written takes no room
    return np.asarray(memory[name][:size].reshape(rows, columns))
