"""The rows of a net that is being built from a model."""

from typing import Any

import numpy as np

from flexloop.grid.tables import Net
from flexloop.inputs.grids.cgmes.model import CimObject
from flexloop.inputs.grids.converted import store_voltages
from flexloop.inputs.grids.draft import NetDraft


class Draft(NetDraft):
    def __init__(self) -> None:
        super().__init__()
        self.bus_at: dict[CimObject, int] = {}  # by terminal
        self.bus_of: dict[CimObject, int] = {}  # by node

    def add(self, table: str, origin: CimObject, **row: Any) -> int:
        origin.is_used = True
        return self.append(table, **{"name": origin.name, "origin_id": origin.mrid, "origin_class": origin.kind} | row)

    def stored_pu(self, bus: int, default: float = np.nan) -> float:
        """By the SV profile."""
        kv = self.rows["bus"][bus].get("sv_kv", np.nan)
        return kv / self.kv(bus) if kv > 0 else default

    def net(self) -> Net:
        net = super().net()
        kv, angle = (net.bus.pop(column).to_numpy(float) for column in ("sv_kv", "sv_degree"))
        store_voltages(net, np.where(kv > 0, kv, np.nan) / net.bus.vn_kv, angle)
        return net
