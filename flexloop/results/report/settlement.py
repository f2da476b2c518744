"""What each party was asked for, delivered and is paid over the run, and the marginal prices."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from flexloop.grid.tables import numbers
from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder
from flexloop.results.report.page import BLUE, PURPLE
from flexloop.results.report.timeline import Timeline
from flexloop.results.wording import count

_BUCKETS = 400  # no narrower than a pixel
_MAX_ROWS = 12  # of a carpet
_ENERGIES = ["asked_mwh", "delivered_mwh", "asked_mvarh", "delivered_mvarh"]
_SUMS = [*_ENERGIES, "cost", "marginal_payment"]
_PRICES = {"price-p": ("marginal_per_mwh", "per MWh", BLUE), "price-q": ("marginal_per_mvarh", "per Mvarh", PURPLE)}
_KINDS = {"dso": "DSO", "plant": "HV plant", "tso": "TSO"}
_NOTHING = 1e-9

Row = dict[str, Any]


class Settlement:
    """Energies add up by their size. A payment at marginal prices is NaN unless all of its parts are known."""

    def __init__(self, run: RunFolder, timeline: Timeline) -> None:
        self._run, self._timeline = run, timeline
        self._lowest, self._highest = np.full((2, len(_PRICES), len(run.steps)), np.nan)
        settled, parts = np.full(len(run.steps), False), list[pd.DataFrame]()
        for rows in self._batches([*_SUMS, *(column for column, _, _ in _PRICES.values())]):
            at = np.searchsorted(timeline.step, rows.step)
            settled[at] = True
            for k, (column, _, _) in enumerate(_PRICES.values()):
                np.fmin.at(self._lowest[k], at, numbers(rows, column))
                np.fmax.at(self._highest[k], at, numbers(rows, column))
            rows[_ENERGIES], rows["unpriced"] = rows[_ENERGIES].abs(), rows.marginal_payment.isna()
            sums = rows.groupby(["kind", "party"])[[*_SUMS, "unpriced"]].sum(min_count=1)
            parts = [pd.concat([*parts, sums]).groupby(level=[0, 1]).sum(min_count=1)]
        totals = parts[0].reset_index() if parts else pd.DataFrame(columns=["kind", "party", *_SUMS, "unpriced"])
        totals["marginal_payment"] = totals.marginal_payment.mask(totals.unpriced > 0)
        self._totals = totals.sort_values(["cost", "delivered_mwh", "delivered_mvarh"], ascending=False)
        self._active = self._totals[(self._totals[_SUMS].abs() > _NOTHING).any(axis=1)]
        # A run that an earlier release began has no rows for those intervals.
        self._unsettled = run.steps.cost[~settled & (run.steps.cost.abs() > _NOTHING)]

    def __bool__(self) -> bool:
        return len(self._active) > 0

    def _batches(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        for table in batches(self._run, "settlement", ["kind", "party", *columns]):
            # A run that is still going may have come further than its steps that were read.
            yield table.filter(np.isin(table["step"], self._timeline.step)).to_pandas()

    def tables(self, most: int) -> dict[str, Any]:
        priced = self._totals.marginal_payment.notna().any()
        return {"kinds": self._by_kind(), "parties": self._by_party(most), "priced": priced}

    def _by_kind(self) -> list[Row]:
        """The rows add up to the run's cost. The last is their sum."""
        rows = [
            _summed("The TSO's controls, losses and slacks" if kind == "tso" else count(len(own), noun), own)
            for kind, noun in _KINDS.items()
            if len(own := self._totals[self._totals.kind == kind])
        ]
        if len(self._unsettled):
            title = f"{count(len(self._unsettled), 'interval')} without a settlement"
            rows.append(dict.fromkeys(_SUMS, np.nan) | {"party": title, "cost": self._unsettled.sum()})
        return [*rows, _summed("In all", pd.DataFrame(rows))]

    def _by_party(self, most: int) -> list[Row]:
        """The best paid first, then all others as one row, and their sum."""
        shown = self._active[:most]
        rows: list[Row] = shown.assign(kind=shown.kind.map(_KINDS)).to_dict("records")
        if len(others := self._totals.drop(shown.index)):
            rows.append(_summed(count(len(others), "other"), others))
        return [*rows, _summed("All parties", self._totals)]

    def charts(self) -> dict[str, Any]:
        """The lowest to the highest price over all parties. One that is never known, or always 0, is left out."""
        charts = {}
        for (name, (_, unit, colour)), lowest, highest in zip(
            _PRICES.items(), self._lowest, self._highest, strict=True
        ):
            if (np.abs([lowest, highest]) > _NOTHING).any():
                line = {"name": "Marginal price", "colour": colour, "band": True}
                upper, lower = self._timeline.highest(highest).round(3), self._timeline.lowest(lowest).round(3)
                charts[name] = {"unit": unit, "lines": [line | {"y": upper}, line | {"y": lower, "lowest": True}]}
        return charts

    def carpets(self) -> dict[str, Any] | None:
        """The prices of the best paid parties: in each bucket the one furthest from 0."""
        if not (shown := {name: _PRICES[name] for name in self.charts()}):
            return None
        timeline = Timeline(self._run.steps, self._timeline.interval_s, _BUCKETS)
        parties = pd.MultiIndex.from_frame(self._active.query("kind != 'tso'")[:_MAX_ROWS][["kind", "party"]])
        if not len(parties):
            return None
        lowest, highest = np.full((2, len(shown), len(parties), timeline.length), np.nan)
        columns = [column for column, _, _ in shown.values()]
        for rows in self._batches(columns):
            party = parties.get_indexer(pd.MultiIndex.from_frame(rows[["kind", "party"]]))
            own = rows[party >= 0]
            cell = party[party >= 0], timeline.bucket(own.step.to_numpy())
            for k, column in enumerate(columns):
                np.fmin.at(lowest[k], cell, numbers(own, column))
                np.fmax.at(highest[k], cell, numbers(own, column))
        prices = dict(zip(shown, np.round(np.where(highest >= -lowest, highest, lowest), 3), strict=True))
        return {"axis": timeline.axis(), "names": parties.get_level_values("party").tolist(), "prices": prices}


def _summed(title: str, rows: pd.DataFrame) -> Row:
    sums = rows[_SUMS].sum(min_count=1).to_dict()
    return {**sums, "party": title, "kind": "", "marginal_payment": rows.marginal_payment.sum(skipna=False)}
