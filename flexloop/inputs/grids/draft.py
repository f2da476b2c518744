"""The rows of a net that a reader is building."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from networkx.utils import UnionFind

from flexloop.grid.tables import BRANCH_BUSES, Net, copied
from flexloop.inputs.grids.remarks import remark
from flexloop.inputs.serialisation import empty_net
from flexloop.wording import some

Row = dict[str, Any]
BASE_MVA = 100.0
JUMPER_PU = 1e-5  # the reactance of a branch that has none
F_HZ = 50  # it only turns a susceptance into a capacitance and back
_DEFAULTS = {"in_service": True, "scaling": 1.0, "parallel": 1, "df": 1.0, "z_ohm": 0.0} | {
    f"const_{kind}_{power}_percent": 0.0 for kind in "zi" for power in "pq"
}


class NetDraft:
    """A row's index is its position. An empty row keeps an index free."""

    def __init__(self) -> None:
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self._findings: dict[str, list[str]] = defaultdict(list)

    def append(self, table: str, **row: Any) -> int:
        self.rows[table].append(row)
        return len(self.rows[table]) - 1

    def add_admittance(self, name: str, bus: int, siemens: complex, **row: Any) -> None:
        """A shunt that cannot be switched."""
        power = siemens.conjugate() * self.kv(bus) ** 2
        sizes = {"p_mw": power.real, "q_mvar": power.imag, "vn_kv": self.kv(bus), "step": 1.0}
        self.append("shunt", name=name, bus=bus, **sizes, **row)

    def kv(self, bus: int) -> float:
        return float(self.rows["bus"][bus]["vn_kv"])

    def live(self, *tables: str) -> list[Row]:
        return [row for table in tables for row in self.rows[table] if row and row.get("in_service", True)]

    def connected(self, *tables: str) -> UnionFind:
        """The sets of buses that closed switches and the branches of these tables join."""
        sets = UnionFind()
        for row in (row for row in self.rows["switch"] if row["closed"] and row["et"] == "b"):
            sets.union(row["bus"], row["element"])
        for table in tables:
            for row in self.live(table):
                sets.union(*(row[end] for end in BRANCH_BUSES[table]))
        return sets

    def note(self, subject: object, finding: str) -> None:
        self._findings[finding].append(str(subject))

    def net(self) -> Net:
        net = copied(empty_net())
        net["sn_mva"] = BASE_MVA
        for table, rows in self.rows.items():
            if any(rows):
                net[table] = _frame(rows, net.get(table, pd.DataFrame()))
        remark(net, *(f"{some(subjects)}: {finding}" for finding, subjects in self._findings.items()))
        return net


def _frame(rows: list[Row], empty: pd.DataFrame) -> pd.DataFrame:
    """With all of pandapower's columns."""
    defaults: Row = {name: False for name, kind in empty.dtypes.items() if kind == np.bool_}
    defaults |= {name: value for name, value in _DEFAULTS.items() if name in empty}
    frame = pd.DataFrame([defaults | row for row in rows if row], [k for k, row in enumerate(rows) if row])
    absent = {name: None if kind == np.object_ else np.nan for name, kind in empty.dtypes.items() if name not in frame}
    return frame.assign(**absent)[[*empty, *(name for name in frame if name not in empty)]]
