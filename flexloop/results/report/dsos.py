"""What each DSO contributed over the run, and the curtailment of the HV plants beside theirs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from flexloop.arrays import Floats, Ints
from flexloop.grid.split import buses_of
from flexloop.grid.tables import flags, numbers
from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder, manifest_of, terminals_of
from flexloop.results.migrations import worst
from flexloop.results.report.timeline import Timeline

_BUCKETS = 400  # no narrower than a pixel
_MAX_ROWS = 30
_COLUMNS = (
    *("dso", "has_region", "violated", "p_mw", "q_mvar", "baseline_q_mvar", "setpoint_p_mw", "setpoint_q_mvar"),
    *("curtailed_mw", "mv_min_vm_pu", "mv_max_vm_pu", "mv_max_loading_percent", "curtailed_mwh"),
    *("violation_s", "mv_min_vm_pu_worst", "mv_max_vm_pu_worst", "mv_max_loading_percent_worst"),
    "clusters_mw",
)
_EXTREMES = {"min_vm_pu": np.fmin, "max_vm_pu": np.fmax, "loading_percent": np.fmax, "miss_mva": np.fmax}
_SUMS = ("curtailed_mwh", "dispatched", "violated", "no_region")


class Contributions:
    """`totals` has a row per DSO, the most used first, and `curtailed_mw` is their sum in each step.

    NaN marks what was not recorded.
    """

    def __init__(self, run: RunFolder, interval_s: float) -> None:
        self._run = run
        self._names = pd.Index(list(terminals_of(run)), dtype=object)
        self._timeline = Timeline(run.steps, interval_s, _BUCKETS)
        self._totals = {column: np.full(len(self._names), np.nan) for column in (*_SUMS, *_EXTREMES)}
        self._curtailed, self._q_up, self._q_down = np.full((3, len(self._names), self._timeline.length), np.nan)
        self.curtailed_mw = np.full(len(run.steps), np.nan)
        for table in batches(run, "dsos", _COLUMNS):
            rows = table.to_pandas()
            # A run that is still going may have come further than its steps that were read.
            self._add(rows[rows.dso.isin(self._names) & rows.step.between(self._timeline.first, self._timeline.last)])
        buses = [", ".join(map(str, buses_of(one))) for one in terminals_of(run).values()]
        totals = pd.DataFrame(self._totals | {"dso": self._names, "bus": buses})
        parents = {name: parent for parent, own in manifest_of(run)["below"].items() for name in own}
        totals["parent"] = [parents.get(name, "TSO") for name in self._names]
        order = totals[["violated", "curtailed_mwh", "dispatched"]].fillna(0).round(3)
        self.totals = totals.loc[order.sort_values(list(order), ascending=False).index]

    def _add(self, rows: pd.DataFrame) -> None:
        dso, hours = self._names.get_indexer(rows.dso), self._timeline.interval_s / 3600
        curtailed, shift = numbers(rows, "curtailed_mw"), numbers(rows, "q_mvar") - numbers(rows, "baseline_q_mvar")
        off_p, off_q = (numbers(rows, column) - numbers(rows, f"setpoint_{column}") for column in ("p_mw", "q_mvar"))
        asked = (rows.setpoint_p_mw.notna() | rows.setpoint_q_mvar.notna() | rows.clusters_mw.notna()).to_numpy()
        miss = np.hypot(np.nan_to_num(off_p), np.nan_to_num(off_q))
        values = {
            "curtailed_mwh": numbers(rows, "curtailed_mwh", curtailed * hours),
            "dispatched": np.where(asked | rows.curtailed_mw.notna(), asked, np.nan),
            "violated": np.fmax(numbers(rows, "violated"), np.sign(numbers(rows, "violation_s"))),
            "no_region": np.where(rows.has_region.notna(), ~flags(rows, "has_region"), np.nan),
            "min_vm_pu": worst(rows, "mv_min_vm_pu"),
            "max_vm_pu": worst(rows, "mv_max_vm_pu"),
            "loading_percent": worst(rows, "mv_max_loading_percent"),
            "miss_mva": np.where(np.isnan(off_p) & np.isnan(off_q), np.nan, miss),
        }
        for column, extreme in _EXTREMES.items():
            extreme.at(self._totals[column], dso, values[column])
        for column in _SUMS:
            _add_known(self._totals[column], dso, values[column])
        _add_known(self.curtailed_mw, np.searchsorted(self._timeline.step, rows.step), curtailed)
        cell = dso, self._timeline.bucket(rows.step.to_numpy())
        np.fmax.at(self._curtailed, cell, curtailed)
        np.fmax.at(self._q_up, cell, shift)
        np.fmin.at(self._q_down, cell, shift)

    def shifts(self) -> dict[str, Any]:
        """The most used DSOs over time: in each bucket the widest shift of Q."""
        rows = np.sort(self.totals.index[:_MAX_ROWS])
        up, down = self._q_up[rows], self._q_down[rows]
        return self._carpet(self._names[rows].tolist(), np.where(up >= -down, up, down))

    def curtailment(self, ranked: Sequence[str]) -> dict[str, Any]:
        """The most curtailed DSOs and HV plants over time: in each bucket the highest curtailment."""
        names, timeline = pd.Index(ranked[:_MAX_ROWS], dtype=object), self._timeline
        of_dsos, mw = self._names.get_indexer(names), np.zeros((len(names), timeline.length))
        mw[of_dsos >= 0] = self._curtailed[of_dsos[of_dsos >= 0]]
        for table in batches(self._run, "settlement", ["party", "kind", "delivered_mwh"]) if len(names) else ():
            rows = table.to_pandas()
            rows = rows[(rows.kind == "plant") & rows.party.isin(names) & (rows.step <= timeline.last)]
            cell = names.get_indexer(rows.party), timeline.bucket(rows.step.to_numpy())
            np.fmax.at(mw, cell, numbers(rows, "delivered_mwh") * 3600 / timeline.interval_s)
        return self._carpet(names.tolist(), mw)

    def _carpet(self, names: list[str], values: Floats) -> dict[str, Any]:
        return {"axis": self._timeline.axis(), "names": names, "values": values.round(3)}


def _add_known(totals: Floats, index: Ints, values: Floats) -> None:
    """A total stays NaN until a value comes."""
    known = np.isfinite(values)
    totals[index[known]] = np.nan_to_num(totals[index[known]])
    np.add.at(totals, index[known], values[known])
