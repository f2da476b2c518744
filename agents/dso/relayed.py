"""What the operators below tell of later intervals and of their forecasts, as part of a DSO's own offer."""

from collections.abc import Mapping

import numpy as np

from flexloop.agents.dso.stakes import Stakes, battery_name
from flexloop.agents.messages import Battery, Outlook, Prospect, Spread
from flexloop.arrays import Bools, Floats
from flexloop.grid.forecasts import Uncertainty
from flexloop.grid.intertemporal import BaselineTrajectory
from flexloop.regions.reduction import Reduction


class Relayed:
    """Each of their batteries gets a node of the equivalent, and so does each place with prospects or spreads."""

    def __init__(
        self, stakes: Stakes, reduction: Reduction, ahead: BaselineTrajectory | None, errors: Uncertainty | None
    ) -> None:
        self.storages: dict[str, tuple[Floats, float]] = {}  # the units' shares in each, and its reach
        self._batteries: dict[str, Battery] = {}
        self._places: list[tuple[list[Prospect], list[Spread]]] = []
        is_live, units = reduction.unit_part >= 0, []
        first = len(is_live) - len(stakes.present)
        for stake, span in stakes.spans():
            for k in np.flatnonzero(is_live[first:][span]).tolist():
                unit = first + span.start + k
                for battery in stake.batteries.get(k, []) if ahead else ():
                    self._add(battery_name(stake.place.dso, battery.name), battery, np.arange(len(is_live)) == unit)
                place = stake.prospects.get(k, []) * bool(ahead), stake.spreads.get(k, []) * bool(errors)
                if any(place):
                    self._places.append(place)
                    units.append(unit)
        self.areas: Floats = 1.0 * (np.arange(len(is_live))[:, None] == units)
        self.reach = [max((abs(one.p_mw) for one in prospects), default=0.0) for prospects, _ in self._places]

    def _add(self, name: str, battery: Battery, is_its_unit: Bools) -> None:
        self._batteries[name] = battery.model_copy(update={"name": name, "gain": (1.0, 0.0), "relief": []})
        self.storages[name] = (
            is_its_unit.astype(np.float64),
            float(np.add(battery.less_mw, battery.more_mw).max(initial=0)),
        )

    def added_to(self, own: Outlook, clusters: Mapping[str, int], first_node: int) -> Outlook:
        batteries = [one.model_copy(update={"cluster": clusters[name]}) for name, one in self._batteries.items()]
        by_node = {node: prospects for node, (prospects, _) in enumerate(self._places, first_node) if prospects}
        return Outlook(batteries=own.batteries + batteries, by_node=own.by_node | by_node)

    def spreads(self, first_node: int) -> list[Spread]:
        """No cluster is known to cap their units, so each error counts in full."""
        each = enumerate(self._places, first_node)
        return [one.model_copy(update={"node": node, "curtailable": False}) for node, (_, some) in each for one in some]
