"""Over a run: what reinforcing each bottleneck would save, and who was curtailed."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby

import pandas as pd

from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder
from flexloop.results.ledger import Row
from flexloop.results.why.titles import Titles
from flexloop.results.wording import NONE, amount, count, energy

HEAD = "Limit", "More room", "Would save", "With those next in line", "Next in line", "Intervals", "After the loss of"
_COLUMNS = "element", "dso", "outage", "saving_per_h", "price_per_h", "next_in_line"
_NAMED = 3  # outages or limits in one cell
_NOTHING_MWH = 1e-6


@dataclass
class Bottleneck:
    element: str
    dso: str | None
    saving: float = 0.0
    together: float = 0.0  # if those that are next in line get as much room
    steps: set[int] = field(default_factory=set)
    unpriced: set[int] = field(default_factory=set)
    outages: Counter[str] = field(default_factory=Counter)
    next_in_line: Counter[str] = field(default_factory=Counter)

    def add(self, step: int, hours: float, rows: list[Row], prices: Mapping[str, float]) -> None:
        """An interval's rows, one for each outage. `prices` are those of all elements then."""
        others = dict.fromkeys(name for row in rows for name in row["next_in_line"] or ())
        self.saving += hours * sum(row["saving_per_h"] or 0.0 for row in rows)
        self.together += hours * sum(prices.get(name, 0.0) for name in (self.element, *others))
        self.steps.add(step)
        self.unpriced.update(step for row in rows if row["saving_per_h"] is None)
        self.outages.update(row["outage"] for row in rows if row["outage"])
        self.next_in_line.update(list(others))

    def cells(self, titles: Titles) -> tuple[str, ...]:
        savings = [NONE if self.unpriced == self.steps else amount(one) for one in (self.saving, self.together)]
        intervals = f"{len(self.steps):,}" + f", {len(self.unpriced):,} unpriced" * bool(self.unpriced)
        title, notch = titles.of_limit(self.element, self.dso), titles.notch(self.element)
        return title, notch, *savings, _commonest(self.next_in_line), intervals, _commonest(self.outages)


def _commonest(names: Counter[str]) -> str:
    others = [count(len(names) - _NAMED, "other")] * (len(names) > _NAMED)
    return ", ".join([*(name for name, _ in names.most_common(_NAMED)), *others])


def bottlenecks(run: RunFolder) -> list[Bottleneck]:
    """The greatest saving first, with those next in line. Each interval's price is taken for all of it."""
    hours, held = run.scenario["time"]["interval_s"] / 3600, set(run.steps.step.tolist())
    found: dict[tuple[str, str | None], Bottleneck] = {}
    every = (row for table in batches(run, "limits", _COLUMNS) for row in table.to_pylist() if row["step"] in held)
    for step, rows in groupby(every, lambda row: row["step"]):
        prices, own = defaultdict[str, float](float), defaultdict[tuple[str, str | None], list[Row]](list)
        for row in rows:
            prices[row["element"]] += row["price_per_h"] or 0.0
            own[row["element"], row["dso"]].append(row)
        for key, cases in own.items():
            found.setdefault(key, Bottleneck(*key)).add(step, hours, cases, prices)
    return sorted(found.values(), key=lambda one: (-one.together, -len(one.steps)))


def curtailed_mwh(run: RunFolder) -> dict[str, float]:
    """By HV plant and DSO, the most curtailed first."""
    hours, sums = run.scenario["time"]["interval_s"] / 3600, Counter[str]()
    for rows in _held(run, "settlement", ["party", "kind", "delivered_mwh"]):
        plants = rows[(rows.kind == "plant") & rows.party.str.startswith("sgen.")]
        sums.update(plants.delivered_mwh.clip(lower=0).groupby(plants.party).sum().to_dict())
    for rows in _held(run, "dsos", ["dso", "curtailed_mw", "curtailed_mwh"]):
        sums.update(rows.curtailed_mwh.fillna(hours * rows.curtailed_mw).groupby(rows.dso).sum().to_dict())
    return {party: mwh for party, mwh in sums.most_common() if mwh > _NOTHING_MWH}


def _held(run: RunFolder, table: str, columns: list[str]) -> Iterator[pd.DataFrame]:
    """A run that is still going may have come further than its steps that were read."""
    return (rows[rows.step.isin(run.steps.step)] for rows in (one.to_pandas() for one in batches(run, table, columns)))


def headline(ranked: list[Bottleneck], curtailed: dict[str, float], titles: Titles) -> list[str]:
    sentences = []
    for first in ranked[:1]:
        title, intervals = titles.of_limit(first.element, first.dso), count(len(first.steps), "interval")
        sentences.append(f"The main bottleneck was {title}, which bound in {intervals}.")
        saves = f"{titles.notch(first.element)} more room there would have saved {amount(first.saving)}"
        together = f", or {amount(first.together)} with as much at {_commonest(first.next_in_line)}"
        sentences += [f"{saves}{together * bool(first.next_in_line)}."] * (first.together > 0)
    if most := [f"{titles.of(party)} by {energy(mwh)}" for party, mwh in list(curtailed.items())[:2]]:
        sentences.append(f"Curtailed most {'were' if most[1:] else 'was'} {' and '.join(most)}.")
    return sentences
