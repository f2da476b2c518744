"""MATPOWER's `gencost` as pandapower's cost tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR
from pandapower.pypower.idx_gen import PMAX, PMIN, QMAX, QMIN

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.grid.units import INJECTION_SIGN

_CHORDS = 50  # for a polynomial above the second degree
_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


def add_costs(net: Net, gencost: Floats, gen: Floats, elements: Sequence[tuple[str, int]]) -> None:
    """`elements` has what each row of `gen` has become. A second block of rows is for Q."""
    if len(gencost) not in (len(gen), 2 * len(gen)) or gencost.shape[1] <= COST:
        raise InputError(
            f"mpc.gencost needs {len(gen)} rows, one for each generator, or twice as many with those for Q."
        )
    polynomials: dict[tuple[str, int], dict[str, float]] = {}
    pieces = []
    for row, cost in enumerate(gencost):
        (table, index), power = elements[row % len(gen)], "pq"[row // len(gen)]
        values, sign = _values(row, cost), INJECTION_SIGN.get(table, 1.0)
        if cost[MODEL] == PW_LINEAR:
            x, y = values.reshape(-1, 2).T
        elif len(rising := np.trim_zeros(values[::-1], "b")) > len(_COLUMNS[power]):
            low, high = gen[row % len(gen), [PMIN, PMAX] if power == "p" else [QMIN, QMAX]]
            x = np.linspace(low, max(high, low + 1), _CHORDS + 1)
            y = np.polyval(values, x).astype(np.float64)
        else:
            own = np.pad(rising, (0, 3 - len(rising))) * [1, sign, 1]
            polynomials.setdefault((table, index), {}).update(zip(_COLUMNS[power], own, strict=True))
            continue
        if not (np.isfinite(x).all() and len(x) > 1 and (np.diff(x) > 0).all()):
            raise InputError(f"row {row + 1} of mpc.gencost needs two or more points at rising, finite powers.")
        x, y = sign * x[:: int(sign)], y[:: int(sign)]
        points = np.column_stack([x[:-1], x[1:], np.diff(y) / np.diff(x)]).tolist()
        pieces.append({"power_type": power, "element": index, "et": table, "points": points})
    zeros = dict.fromkeys(_COLUMNS["p"] + _COLUMNS["q"], 0.0)
    rows = [{"element": index, "et": table} | zeros | own for (table, index), own in polynomials.items()]
    for table, found in (("poly_cost", rows), ("pwl_cost", pieces)):
        if found:
            net[table] = pd.DataFrame(found)


def _values(row: int, cost: Floats) -> Floats:
    if cost[MODEL] not in (PW_LINEAR, POLYNOMIAL):
        raise InputError(f"row {row + 1} of mpc.gencost needs a MODEL of 1 or 2.")
    count = cost[NCOST] * (2 if cost[MODEL] == PW_LINEAR else 1)
    if count not in range(len(cost) - COST + 1) or not np.isfinite(values := cost[COST : COST + int(count)]).all():
        raise InputError(f"row {row + 1} of mpc.gencost does not have as many numbers as its NCOST says.")
    return values
