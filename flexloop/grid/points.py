"""Curves in a net's cells. A cell holds the points as JSON text, which every file format keeps."""

import json
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from flexloop.arrays import Floats

MAX_POINTS = 50


def cells(tables: Iterable[pd.DataFrame], column: str) -> list[str | None]:
    return [
        cell if isinstance(cell, str) and cell else None
        for rows in tables
        for cell in (rows[column] if column in rows else [None] * len(rows))
    ]


@lru_cache(256)
def parsed(cell: str) -> Floats:
    return np.array(json.loads(cell), np.float64)


def stacked(given: list[str | None], width: int, count: int = 0) -> Floats:
    """By row, point and coordinate; NaN without a curve. Shorter curves repeat their last point."""
    known = {cell: parsed(cell).reshape(-1, width) for cell in set(given) if cell}
    count = max(count, *map(len, known.values()), 0)
    found = np.full((len(given), count, width), np.nan)
    for cell, points in known.items():
        found[[one == cell for one in given]] = points[np.arange(count).clip(max=len(points) - 1)]
    return found


def interpolated(curves: Floats, x: Floats) -> Floats:
    """Each row's curve at its x, or at rows of them. The last axis has the other coordinates."""
    widths = np.diff(curves[..., 0])
    passed = np.divide(
        x[..., None] - curves[:, :-1, 0], widths, out=np.zeros((*x.shape, widths.shape[1])), where=widths > 0
    )
    return np.asarray(curves[:, 0, 1:] + (passed.clip(0, 1)[..., None] * np.diff(curves[..., 1:], axis=1)).sum(axis=-2))
