"""Machines, inverters and all else that can regulate a voltage. What does so is a gen, and the others are sgens."""

import math

import numpy as np
from networkx.utils import UnionFind

from flexloop.grid.remote_control import REGULATED_BUS, REGULATED_VM_PU
from flexloop.grid.tables import BRANCH_BUSES
from flexloop.inputs.grids.cgmes.demand import add_load, add_ward, draw, is_replaced, place
from flexloop.inputs.grids.cgmes.draft import Draft
from flexloop.inputs.grids.cgmes.model import CimObject, Model
from flexloop.inputs.grids.draft import Row
from flexloop.inputs.grids.regulators import IS_SUSCEPTANCE, Q_PERCENT
from flexloop.inputs.names import FROM_GEN

PRIORITY = "reference_priority"  # column of the gen table
CONVERTERS = "CsConverter", "VsConverter"
_TYPES = {
    **dict.fromkeys(("WindGeneratingUnit", "PowerElectronicsWindUnit", "WP", "Wind"), "WP"),
    **dict.fromkeys(("SolarGeneratingUnit", "PhotoVoltaicUnit", "PV", "SolarPV"), "PV"),
    **{f"{kind}GeneratingUnit": kind for kind in ("Hydro", "Thermal", "Nuclear")},
    **{kind: kind for kind in ("GeneratingUnit", "BioGas", "OtherRES", "CHP")},
}
_INVERTER_UNITS = "PowerElectronicsWindUnit", "PhotoVoltaicUnit", "BatteryUnit"
_MACHINES = "SynchronousMachine", "AsynchronousMachine"
_TARGET_PU = 0.5, 1.5
_FIRST_PRIORITY, _LAST_PRIORITY = 0, 1e9  # beyond those that a model gives


class Sources:
    """The order of the rows is that of pandapower's converter, by which released scenarios name them."""

    def __init__(self, model: Model, draft: Draft) -> None:
        self._model, self._draft = model, draft
        self._stand_ins: list[tuple[CimObject, Row]] = []
        self._node, self._island = draft.connected(), draft.connected(*BRANCH_BUSES)
        self._angle_references = {island["AngleRefTopologicalNode"] for island in model.of("TopologicalIsland")}
        candidates = filter(_has_voltage_control, model.of("ExternalNetworkInjection", "SynchronousMachine"))
        self._slacks_priority = min(
            filter(None, (one.number("referencePriority", 0) for one in candidates)), default=None
        )

    def add_all(self) -> None:
        model, draft = self._model, self._draft
        grids, energy_sources = model.of("ExternalNetworkInjection"), model.of("EnergySource")
        # That converter makes slacks of all these. They come last, as some will be gens or sgens.
        references = [grid for grid in grids if _is_enabled(grid) and self._is_slack(grid)]
        voltage_sources = [source for source in energy_sources if source.number("voltageMagnitude") > 0]
        for grid in (grid for grid in grids if grid not in references):
            self._add_external_grid(grid, was_gen=_is_enabled(grid))
        for machine in model.of("SynchronousMachine"):
            self._add(machine, self._machine(machine), was_gen=_has_voltage_control(machine))
        for source in (source for source in energy_sources if source not in voltage_sources):
            self._add_energy_source(source)
        self._add_converters()
        for inverter in model.of("PowerElectronicsConnection"):
            self._add_inverter(inverter)
        for machine in model.of("AsynchronousMachine"):
            if machine["GeneratingUnit"] or draw(machine).real < 0:
                self._add(machine, self._machine(machine))
            else:
                add_load(draft, machine)
        for compensator in model.of("StaticVarCompensator"):
            self._add_compensator(compensator)
        for injection in model.of("EquivalentInjection"):
            self._add_equivalent(injection)
        for source, row in self._stand_ins:
            draft.add("sgen", source, **row)
        for grid in references:
            self._add_reference(grid)
        for source in voltage_sources:
            self._add_voltage_source(source)

    def _row(self, source: CimObject, power: complex | None = None) -> Row:
        power = 0 - (draw(source) if power is None else power)
        sizes = {"p_mw": power.real, "q_mvar": power.imag, "sn_mva": source.number("ratedS")}
        low, high = source.number("minQ"), source.number("maxQ")
        curve = source["InitialReactiveCapabilityCurve"] or source["CapabilityCurve"]
        if points := sorted(
            [one.number(f"{axis}value", 0) for axis in ("x", "y1", "y2")] for one in curve.having("CurveData")
        ):
            p_mw, *edges = np.transpose(points)
            low, high = (float(np.interp(power.real, p_mw, edge)) for edge in edges)
        return place(self._draft, source) | sizes | {"min_q_mvar": min(low, high), "max_q_mvar": max(high, low)}

    def _add(self, source: CimObject, row: Row, target: Row | None = None, *, was_gen: bool = False) -> None:
        """`was_gen` says that pandapower's converter has a gen for it. If it is none, its sgen answers to that name."""
        draft, target = self._draft, self._target(source) if target is None else target
        if target or (was_gen and not row["in_service"]):
            del row["q_mvar"]
            if row["min_q_mvar"] == row["max_q_mvar"] == 0:  # what regulates has some Q, so these are unknown
                row["min_q_mvar"] = row["max_q_mvar"] = math.nan
            about = {"controllable": True, PRIORITY: self._priority(source), Q_PERCENT: source.number("qPercent")}
            draft.add("gen", source, vm_pu=1.0, **about | row | target)
            return
        if row.get("type") in ("WP", "PV"):  # the weather gives no more than they produce
            row["max_p_mw"] = math.nan
        if was_gen:
            self._stand_ins.append((source, {"controllable": True, FROM_GEN: draft.append("gen")} | row))
        else:
            draft.add("sgen", source, **{"controllable": True} | row)

    def _priority(self, source: CimObject) -> float:
        """Where the hypothesis names no slack, the state's angle reference does."""
        terminal = source.first("Terminal")
        node = terminal["TopologicalNode"] or terminal["ConnectivityNode"]["TopologicalNode"]
        otherwise = _LAST_PRIORITY if node and node in self._angle_references else math.inf
        return source.number("referencePriority", 0) or otherwise

    def _is_slack(self, source: CimObject) -> bool:
        return source.number("referencePriority") == self._slacks_priority

    def _target(self, source: CimObject) -> Row:
        control = source["RegulatingControl"]
        if not (_has_voltage_control(source) and (source.flag("controlEnabled", True) or self._is_slack(source))):
            return {}
        target = self._voltage(source, control.number("targetValue"), control["Terminal"])
        control.is_used |= bool(target)
        return target

    def _voltage(self, source: CimObject, kv: float, terminal: CimObject) -> Row:
        bus = self._draft.bus_at[terminal or source.terminals(1)[0]]
        if _TARGET_PU[0] <= (vm_pu := kv / self._draft.kv(bus)) <= _TARGET_PU[1]:
            return {REGULATED_BUS: bus, REGULATED_VM_PU: vm_pu}
        if source.is_on:
            self._draft.note(source, "the voltage target is missing or far from the nominal voltage, so Q is fixed.")
        return {}

    def _machine(self, machine: CimObject) -> Row:
        unit, row = machine["GeneratingUnit"], self._row(machine)
        sharing = max(len(unit.having(*_MACHINES)), 1)
        row |= {f"{side}_p_mw": unit.number(f"{side}OperatingP") / sharing for side in ("min", "max")}
        row["sn_mva"] = machine.number("ratedS", unit.number("nominalP") / sharing)
        return row | {"type": _TYPES.get(unit.kind), "in_service": row["in_service"] and unit.in_service}

    def _add_external_grid(self, grid: CimObject, *, was_gen: bool = False) -> None:
        target = self._target(grid)
        bounds = {"min_p_mw": grid.number("minP"), "max_p_mw": grid.number("maxP"), "controllable": bool(target)}
        self._add(grid, self._row(grid) | bounds, target, was_gen=was_gen)

    def _add_reference(self, grid: CimObject) -> None:
        """An island has one angle reference. If that regulates another bus it is a slack gen, as only gens can."""
        bus, target = place(self._draft, grid)["bus"], self._target(grid)
        slack_gens = [row for row in self._draft.live("gen") if row[PRIORITY] == _FIRST_PRIORITY]
        if grid.is_on and self._reaches(bus, self._draft.live("ext_grid") + slack_gens):
            self._draft.note(grid, "an earlier injection is its island's slack, so it keeps its P.")
            self._add_external_grid(grid)
        elif target and self._node[target[REGULATED_BUS]] != self._node[bus]:
            self._add(grid, self._row(grid) | {"controllable": False, PRIORITY: _FIRST_PRIORITY}, target)
        else:
            self._add_slack(grid, target.get(REGULATED_VM_PU), self._draft.rows["bus"][bus]["sv_degree"])

    def _add_voltage_source(self, source: CimObject) -> None:
        """It is the infeed of a feeder's model. Where anything else holds a voltage, it keeps its power."""
        bus = place(self._draft, source)["bus"]
        if self._reaches(bus, self._draft.live("ext_grid", "gen")):
            self._add_energy_source(source)
        else:
            vm_pu = source.number("voltageMagnitude") / self._draft.kv(bus)
            self._add_slack(source, vm_pu, math.degrees(source.number("voltageAngle", 0)))

    def _reaches(self, bus: int, rows: list[Row]) -> bool:
        return any(self._island[row["bus"]] == self._island[bus] for row in rows)

    def _add_slack(self, source: CimObject, vm_pu: float | None, va_degree: float) -> None:
        row = place(self._draft, source)
        vm_pu = vm_pu or self._draft.stored_pu(row["bus"], 1.0)
        self._draft.add("ext_grid", source, vm_pu=vm_pu, va_degree=np.nan_to_num(va_degree), slack_weight=1.0, **row)

    def _add_energy_source(self, source: CimObject) -> None:
        row = self._row(source, draw(source, "activePower", "reactivePower"))
        self._add(source, row | {"type": _TYPES.get(str(source["EnergySchedulingType"].name))})

    def _add_inverter(self, inverter: CimObject) -> None:
        units = list(
            dict.fromkeys(filter(None, [inverter["PowerElectronicsUnit"], *inverter.having(*_INVERTER_UNITS)]))
        )
        row = self._row(inverter)
        low, high = (sum(unit.number(name) for unit in units) if units else math.nan for name in ("minP", "maxP"))
        row["in_service"] &= not units or any(unit.in_service for unit in units)
        if not units or any(unit.kind != "BatteryUnit" for unit in units):
            self._add(
                inverter,
                row | {"min_p_mw": low, "max_p_mw": high, "type": _TYPES.get(units[0].kind) if units else None},
            )
            return
        rated, stored = (sum(unit.number(name) for unit in units) for name in ("ratedE", "storedE"))
        # A storage counts consumption as positive.
        row |= {"p_mw": -row["p_mw"], "min_p_mw": -high, "max_p_mw": -low, "q_mvar": -row["q_mvar"]}
        row |= {"min_q_mvar": -row["max_q_mvar"], "max_q_mvar": -row["min_q_mvar"]}
        row |= {"max_e_mwh": rated, "min_e_mwh": 0.0, "soc_percent": 100 * stored / rated if rated else math.nan}
        self._draft.add("storage", inverter, type="Battery", controllable=low < high, **row)

    def _add_compensator(self, compensator: CimObject) -> None:
        """Its ratings are reactances."""
        draft, row = self._draft, self._row(compensator)
        low, high = (
            draft.kv(row["bus"]) ** 2 / (abs(compensator.number(f"{kind}Rating")) or math.nan)
            for kind in ("inductive", "capacitive")
        )
        limits = {"min_q_mvar": -low, "max_q_mvar": high, "min_p_mw": 0.0, "max_p_mw": 0.0, IS_SUSCEPTANCE: True}
        if target := self._target(compensator):
            self._add(compensator, row | limits, target)
        else:
            add_ward(draft, compensator, draw(compensator), row["in_service"])

    def _add_equivalent(self, injection: CimObject) -> None:
        is_on, kv = injection.is_on and not is_replaced(injection), injection.number("regulationTarget")
        if (
            is_on
            and injection.flag("regulationStatus")
            and (target := self._voltage(injection, kv, injection["Terminal"]))
        ):
            self._add(injection, self._row(injection) | {"controllable": False}, target)
        else:
            add_ward(self._draft, injection, draw(injection), is_on)

    def _add_converters(self) -> None:
        """Each is a fixed power on its AC side. One that has none stated balances the others of its DC grid."""
        converters, joined = self._model.of(*CONVERTERS), UnionFind()
        for terminal in self._model.of("DCTerminal", "ACDCConverterDCTerminal"):
            joined.union(
                terminal["DCConductingEquipment"], terminal["DCNode"] or terminal["DCTopologicalNode"] or terminal
            )
        powers = {one: _converter_draw(one) for one in converters if one.is_on}
        for one in converters:
            power = powers.get(one, 0j)
            if not power.real and one.text("pPccControl") in ("udc", "dcVoltage"):
                power = powers[one] = power - sum(s.real for other, s in powers.items() if joined[other] == joined[one])
            holds = one.text("qPccControl") == "voltagePcc"
            if holds and (target := self._voltage(one, one.number("targetUpcc"), one["PccTerminal"])):
                self._add(one, self._row(one, power) | {"controllable": False}, target)
            else:
                add_ward(self._draft, one, power, one.is_on)
            self._draft.note(f"{one} ({power.real:.0f} MW)", "the DC grid is not modelled, so this draw is fixed.")


def _is_enabled(source: CimObject) -> bool:
    return source.flag("controlEnabled") and source["RegulatingControl"].flag("enabled")


def _has_voltage_control(source: CimObject) -> bool:
    control = source["RegulatingControl"]
    return control.text("mode") == "voltage" and control.flag("enabled")


def _converter_draw(converter: CimObject) -> complex:
    """The state has what a converter that holds the DC voltage draws, and the Q of a line-commutated one."""
    solved, target = converter.first("Terminal").first("SvPowerFlow"), converter.number("targetPpcc", 0)
    target = -abs(target) if converter.text("operatingMode") == "inverter" else target
    p_mw, q_mvar = (converter.number(name, 0) or solved.number(name, 0) for name in "pq")
    return complex(p_mw or target, q_mvar or converter.number("targetQpcc", 0))
