"""Who holds which voltage: one setpoint at each node, and a slack in each island."""

import math
from collections import defaultdict

from flexloop.grid.remote_control import REGULATED_BUS, REGULATED_VM_PU
from flexloop.grid.tables import BRANCH_BUSES
from flexloop.inputs.grids.cgmes.draft import Draft
from flexloop.inputs.grids.cgmes.model import Model
from flexloop.inputs.grids.cgmes.sources import CONVERTERS, PRIORITY
from flexloop.inputs.grids.draft import Row


def settle_setpoints(draft: Draft) -> None:
    """pandapower wants one for all that switches join. A gen that regulates another bus starts from the state."""
    node, held = draft.connected(), dict[int, float]()
    for row in draft.live("ext_grid"):
        row["vm_pu"] = held.setdefault(node[row["bus"]], row["vm_pu"])
    for row in (row for row in draft.rows["gen"] if REGULATED_BUS in row):
        if node[row[REGULATED_BUS]] == node[row["bus"]]:
            del row[REGULATED_BUS]
            row["vm_pu"] = row.pop(REGULATED_VM_PU)
            if row["in_service"] and abs(held.setdefault(node[row["bus"]], row["vm_pu"]) - row["vm_pu"]) > 1e-4:
                draft.note(row["name"], "another source at its bus has another voltage target, which holds.")
    for row in draft.live("gen"):
        row["vm_pu"] = held.setdefault(node[row["bus"]], draft.stored_pu(row["bus"], row.get(REGULATED_VM_PU, 1.0)))


def choose_slacks(draft: Draft) -> None:
    """One country's model often leaves the slack to the merged model."""
    island = draft.connected(*BRANCH_BUSES)
    supplied = {island[row["bus"]] for row in draft.live("ext_grid")}
    gens: dict[int, list[Row]] = defaultdict(list)
    for row in draft.live("gen"):
        gens[island[row["bus"]]].append(row)
    for key in sorted(gens.keys() - supplied):
        slack = min(gens[key], key=lambda row: (row[PRIORITY], not row["controllable"], -row["p_mw"]))
        slack["slack"] = True
        if math.isinf(slack[PRIORITY]):
            draft.note(slack["name"], "the model names no slack for its island, so this largest generator is taken.")
    supplied |= gens.keys()
    converters = [row for row in draft.live("ward") if row["origin_class"] in CONVERTERS]
    for row in sorted(draft.live("sgen"), key=lambda row: -abs(row["p_mw"])) + converters:
        if island[row["bus"]] not in supplied and (vm_pu := draft.stored_pu(row["bus"], 0.0 if supplied else 1.0)):
            supplied.add(island[row["bus"]])
            draft.append("ext_grid", name="slack", bus=row["bus"], vm_pu=vm_pu, va_degree=0.0, slack_weight=1.0)
            draft.note(row["name"], "nothing in its island regulates a voltage, so a slack is added at its bus.")
    for row in draft.live("ward"):  # another grid does not lose its supply because the line to it is open
        row["in_service"] = island[row["bus"]] in supplied or row["origin_class"] != "EquivalentInjection"
    for row in draft.rows["gen"]:
        row.pop(PRIORITY, None)


def take_up_mismatches(model: Model, draft: Draft) -> None:
    """PowSyBl writes what the slack gives beyond its schedule as an SvInjection. There it is not lost."""
    node, slacks = draft.connected(), draft.live("ext_grid") + [row for row in draft.live("gen") if row.get("slack")]
    balanced = {node[row["bus"]] for row in slacks}
    for injection in model.of("SvInjection"):
        injection.is_used = node[draft.bus_of.get(injection["TopologicalNode"])] in balanced
