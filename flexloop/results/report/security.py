"""Which outage takes which branch or bus to its limit, and when."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT
from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder
from flexloop.results.report.hv_grid import HvGrid
from flexloop.results.report.page import BLUE, RED
from flexloop.results.report.timeline import Timeline, stretches

_LISTS = ["outage", "outage_element", "outage_value", "outage_insecure"]
_CURES = ["cured", "cured_over_percent", "cure_outage", "cure_party", "cure_p_mw"]
_MAX_STRIPS = 16
_COLLAPSE = "no power flow"


class Outages:
    """A pair is an outage and the element that it takes to a limit. Memory grows with the pairs alone."""

    def __init__(self, run: RunFolder, grid: HvGrid, timeline: Timeline) -> None:
        self._run, self._timeline = run, timeline
        self._names = dict(zip(grid.elements, grid.names, strict=True))
        self._limits = dict(zip(grid.elements, zip(grid.low, grid.high, strict=True), strict=True))
        self.left_out: list[str] = []
        self._pairs: dict[tuple[str, str], dict[str, Any]] = {}
        for table in batches(run, "grid", [*_LISTS, "outages_left_out"]):
            rows = table.to_pandas()
            rows = rows[rows.step.isin(run.steps.step)]  # a run that is still going may have come further
            self.left_out = list(dict.fromkeys([*self.left_out, *rows.outages_left_out.explode().dropna()]))
            entries = rows[["step", *_LISTS]].dropna().explode(_LISTS).dropna(subset="outage")
            for pair, found in entries.groupby(["outage", entries.outage_element.fillna(_COLLAPSE)]):
                self._add(pair, found)

    def _add(self, pair: tuple[str, str], found: pd.DataFrame) -> None:
        steps, insecure = found.step.to_numpy(np.int64), found.outage_insecure.to_numpy(np.bool_)
        blank = {"first": steps[0], "binding": 0, "insecure": 0, "low": np.nan, "high": np.nan}
        row = self._pairs.setdefault(pair, blank | {"marks": np.zeros((2, self._timeline.length), np.bool_)})
        values = found.outage_value.to_numpy(np.float64, na_value=np.nan)
        row["marks"][insecure.astype(np.int64), self._timeline.bucket(steps)] = True
        row |= {
            "last": steps[-1],
            "binding": row["binding"] + int((~insecure).sum()),
            "insecure": row["insecure"] + int(insecure.sum()),
            "low": np.fmin.reduce(values, initial=row["low"]),
            "high": np.fmax.reduce(values, initial=row["high"]),
        }

    def rows(self) -> list[dict[str, Any]]:
        """The gravest first."""
        rows = []
        for (outage, element), row in self._pairs.items():
            is_bus = element.startswith("bus.")
            low = is_bus and self._is_low(element, row["low"], row["high"])
            names = {"outage_name": self._names.get(outage, ""), "name": self._names.get(element, "")}
            times = {end: self._timeline.stamp(row[end]) for end in ("first", "last")}
            about = {"outage": outage, "element": element, "is_bus": is_bus, "worst": row["low" if low else "high"]}
            rows.append(row | about | names | times)
        return sorted(rows, key=lambda row: (-row["insecure"], -row["binding"], -np.nan_to_num(row["high"])))

    def _is_low(self, bus: str, lowest: float, highest: float) -> bool:
        """Whether its lowest voltage after the outage is worse than its highest."""
        security, (floor, ceiling) = self._run.scenario["security"], self._limits[bus]
        return bool((security["min_vm_pu"] or floor) - lowest > highest - (security["max_vm_pu"] or ceiling))

    def cures(self) -> list[dict[str, Any]]:
        """Each outage that needed one: how often, how often it fell short, and the parties' greatest moves."""
        found = defaultdict[str, dict[str, Any]](lambda: {"needed": 0, "short": 0, "moves": Counter()})
        for table in batches(self._run, "grid", _CURES):
            for row in (row for row in table.to_pylist() if row["cured"] and row["step"] <= self._timeline.last):
                for outage, over_percent in zip(row["cured"], row["cured_over_percent"], strict=True):
                    found[outage]["needed"] += 1
                    found[outage]["short"] += over_percent > LOADING_TOLERANCE_PERCENT
                for outage, party, p_mw in zip(*(row[name] for name in _CURES[2:]), strict=True):
                    found[outage]["moves"][party] = max(found[outage]["moves"][party], abs(p_mw or 0))
        rows = [one | {"outage": outage, "name": self._names.get(outage, "")} for outage, one in found.items()]
        return sorted(rows, key=lambda row: (-row["short"], -row["needed"]))

    def strips(self) -> list[dict[str, Any]]:
        """For each of the gravest pairs, a strip of the times at the limit and one of those beyond it."""
        return [
            {"name": f"{row['outage']} out: {row['element']}{what}", "colour": colour, "spans": stretches(marked)}
            for row in self.rows()[:_MAX_STRIPS]
            for marked, colour, what in zip(row["marks"], (BLUE, RED), ("", ", beyond"), strict=True)
            if marked.any()
        ]
