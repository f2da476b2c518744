"""Notes what a run's grids were told over time, and works its sums out again with pandapower on the whole grid."""

import itertools
from collections import defaultdict

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import unsupplied_buses

from flexloop.agents.tso.optimiser import Optimiser
from flexloop.grid.split import split, with_one, with_several
from flexloop.grid.tables import copied
from flexloop.physical.dso_area import DsoArea
from flexloop.physical.hv_grid import HvGrid
from flexloop.physical.unit_states import UnitStates
from flexloop.results.replay import Replay
from tests.support.grids import solve

_APART = 100  # more than any index of these grids


class Witness:
    def __init__(self, patch):
        self.cells, self.prices = defaultdict(dict), {0: {}}  # by time: the values set in the net, and the prices

        def listen(owner, name, note):
            method = getattr(owner, name)

            def heard(*arguments):
                result = method(*arguments)
                note(*arguments)
                return result

            patch.setattr(owner, name, heard)

        listen(UnitStates, "run", self._units)
        listen(
            DsoArea, "account", lambda own, time_ms, *_: self._taps(own._coupling.grid, own._operation.taps, time_ms)
        )
        listen(HvGrid, "settle", self._controls)
        listen(Optimiser, "decide", lambda own, given: self.prices.update({given.time_ms: own._last.marginal}))

    def _units(self, states, time_ms, injection=None, *_):
        if injection is None:
            return
        for name, power in zip(states.units.names, injection * states.units.sign, strict=True):
            self.cells[time_ms] |= {(name, "p_mw"): power.real, (name, "q_mvar"): power.imag}

    def _taps(self, grid, taps, time_ms):
        self.cells[time_ms] |= {(f"trafo.{k}", "tap_pos"): x for k, x in grid.tap_positions(taps).items()}

    def _controls(self, grid, time_ms):
        for name, value in grid._flow.controls.values(grid._flow.setting).items():
            self.cells[time_ms][name, "step" if "shunt" in name else "tap_pos"] = value

    def sums(self, run, weather):
        """Each as the least and the most that it can be, since a state at a limit's very edge may count either way."""
        replay, scenario = Replay(run), run.scenario
        net, total = copied(replay.net), defaultdict(lambda: np.zeros(2))
        times = sorted({*self.cells, *self.prices, 900_000 * len(run.steps)})
        for begin_ms, end_ms in itertools.pairwise(times):
            free, seconds = copied(replay.net), (end_ms - begin_ms) / 1000
            free.sgen["p_mw"] *= weather.iloc[begin_ms // 900_000][
                free.sgen.type.map({"WP": "wind", "PV": "sun"})
            ].values
            if "max_p_mw" in free.load:  # a profile stays within its unit's bounds
                free.load["p_mw"] = free.load.p_mw.clip(upper=free.load.max_p_mw.where(free.load.controllable))
            for event in (one for one in scenario["events"] if 1000 * one["at_s"] <= begin_ms):
                if event["in_service"] is None:
                    free.load.loc[int(event["element"].partition(".")[2]), "p_mw"] += event["step_p_mw"]
                else:
                    _put(net, {(event["element"], "in_service"): event["in_service"]})
            _put(net, self.cells[begin_ms])
            solve(net)
            for key, flags in _verdicts(net, replay, scenario["security"]).items():
                total[key] += seconds * flags
            prices = self.prices[max(time_ms for time_ms in self.prices if time_ms <= begin_ms)]
            for key, rate in (_rates(net, free) | {"marginal_payment": _payment(net, free, replay, prices)}).items():
                total[key] += seconds / 3600 * rate
        total["marginal_payment"] += run.table("settlement").query("kind == 'tso'").cost.sum()  # at no one's price
        return total


def _put(net, cells):
    for (name, column), value in cells.items():
        table, index = name.split(".")
        net[table].at[int(index), column] = value


def _has_supply(net, table):
    return net.res_bus.vm_pu[net[table].bus].notna().to_numpy()


def _rates(net, free):
    more = {
        table: (net[table].p_mw - free[table].p_mw) * _has_supply(net, table) for table in ("sgen", "load", "storage")
    }
    return {
        "curtailed_mwh": -more["sgen"].clip(upper=0).sum(),
        "shed_mwh": -more["load"].clip(upper=0).sum(),
        "raised_mwh": more["sgen"].clip(lower=0).sum() + more["load"].clip(lower=0).sum(),
        "storage_mwh": more["storage"].abs().sum(),
        "unserved_mwh": free.load.p_mw[~_has_supply(net, "load")].sum(),
        "losses_mwh": net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum(),
    }


def _draw(net, dso):
    results = net.res_trafo.loc[dso.trafo.index[dso.trafo.hv_bus.isin(dso.ext_grid.bus)]].sum()
    return complex(results.p_hv_mw, results.q_hv_mvar)


def _payment(net, free, replay, prices):
    """A DSO is paid for all that lies below it."""
    paid, parts = 0.0, replay.parts
    parts = split(replay.net, replay.run.scenario["grid"]["boundary_kv"][0]) if parts.below else parts
    for party, (p_price, q_price) in prices.items():
        if dso := parts.dsos.get(party):
            if not net.trafo.in_service[dso.trafo.index].any():
                continue
            alone = copied(dso)
            for table, source in (("sgen", free), ("load", free), ("trafo", net)):
                alone[table] = source[table].loc[dso[table].index]
            alone.ext_grid[["vm_pu", "va_degree"]] = net.res_bus.loc[alone.ext_grid.bus, ["vm_pu", "va_degree"]].values
            more = _draw(net, dso) - _draw(solve(alone), dso)
        else:
            table, index = party.split(".")
            now, then = (complex(*one[table].loc[int(index), ["p_mw", "q_mvar"]]) for one in (net, free))
            more = then - now if table == "sgen" else now - then
        paid += p_price * more.real + q_price * more.imag
    return paid


def _overload(net, part, rating=1.0):
    """In tolerances."""
    tables = [(net[f"res_{name}"].loading_percent[part[name].index], part[name]) for name in ("line", "trafo")]
    return pd.concat([loading - rating * rows.max_loading_percent for loading, rows in tables]).max() / 0.5


def _is_broken(net, part):
    buses = part.bus.drop(part.ext_grid.bus)
    vm_pu = net.res_bus.vm_pu[buses.index]
    beyond = np.fmax((vm_pu - buses.max_vm_pu).max(), (buses.min_vm_pu - vm_pu).max()) / 0.001
    return np.fmax(beyond, _overload(net, part)) > np.array([1.05, 0.95])


def _verdicts(net, replay, security):
    parts = replay.parts
    hv, mv = _is_broken(net, parts.tso), np.any([_is_broken(net, dso) for dso in parts.dsos.values()], axis=0)
    found = {"violation_s": hv, "mv_violation_s": mv, "unsupplied_s": np.full(2, net.res_bus.vm_pu.isna().any())}
    if security:
        found["insecure_s"] = _worst_outage(net, replay, security) > np.array([1.05, 0.95])  # with cures, and without
    return found | {"breach_s": hv | mv | found.get("insecure_s", False)}


def _worst_outage(net, replay, security):
    """The grid of a DSO with several infeeds is solved along."""
    parts, hv = replay.parts, copied(replay.solved_together)
    rating, several = security["rating"] or 1, [parts.dsos[name] for name in with_several(parts.all_terminals)]
    for table in ("line", "trafo", "sgen", "load", "storage", "shunt"):
        hv[table] = net[table].loc[hv[table].index].copy()
    for dso in (parts.dsos[name] for name in with_one(parts.all_terminals)):
        pp.create_load(hv, dso.ext_grid.bus.item(), (draw := _draw(net, dso)).real, draw.imag)
    needed, outages = {*hv.load.bus, *hv.sgen.bus, *hv.storage.bus}, []
    for table in ("line", "trafo"):
        for index in hv[table].index[hv[table].in_service].intersection(parts.tso[table].index):
            hv[table].at[index, "in_service"] = False
            outages += [(table, index)] * (not needed & unsupplied_buses(hv))
            hv[table].at[index, "in_service"] = True
    if not outages:
        return -np.inf
    cases = _side_by_side(hv, len(outages))
    for k, (table, index) in enumerate(outages):
        cases[table].at[k * _APART + index, "in_service"] = False
    try:
        solve(cases)
    except pp.LoadflowNotConverged:
        return np.inf
    worst = {name: cases[name].groupby(lambda index: index % _APART).max() for name in ("res_line", "res_trafo")}
    vm_pu, buses = cases.res_bus.vm_pu.groupby(lambda index: index % _APART), parts.tso.bus.drop(parts.tso.ext_grid.bus)
    beyond = (
        np.fmax((vm_pu.max()[buses.index] - security["max_vm_pu"]).max(), (buses.min_vm_pu - vm_pu.min()).max()) / 0.001
    )
    return np.array(
        [
            max([beyond, _overload(worst, parts.tso, own), *(_overload(worst, dso, max(own, 1)) for dso in several)])
            for own in (rating, min(rating, 1))
        ]
    )


def _side_by_side(net, count):
    """Copies as islands of one net, which pandapower solves in about the time of one."""
    many = copied(net)
    for table in ("bus", "ext_grid", "line", "trafo", "sgen", "load", "storage", "shunt"):
        rows, shift = pd.concat([net[table]] * count), np.arange(count).repeat(len(net[table])) * _APART
        many[table] = rows.set_axis(rows.index + shift).assign(
            **{k: rows[k].values + shift for k in rows if "bus" in k}
        )
    return many
