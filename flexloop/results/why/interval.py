"""One interval: what each party was ordered, for which limits, and why it came before its neighbours."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder
from flexloop.results.why.titles import Titles
from flexloop.results.wording import NONE, amount, significant

LIMITS_HEAD = "Limit", "More room", "Shadow price per hour", "Relieved most by the P of"
EFFECTS_HEAD = "Limit", "Room per MW less", "Room per Mvar less", "Worth per MWh less"
MERIT_HEAD = "Party", "To feed in", "Worth per MWh", "Price per MWh", "Available in MW", "Moved in MW"
_UNITS = ["unit", "unit_p_mw", "unit_q_mvar", "unit_available_mw"]
_MOVES = ["curtailed_mw", "shed_mwh", "raised_mwh", "redispatch_mwh", "storage_mwh", "clusters_mw"]  # of a DSO's P
_COLUMNS = {
    "grid": _UNITS,
    "dsos": [*_UNITS, "dso", "parent", "p_mw", "baseline_p_mw", *_MOVES],
    "settlement": ["party", "asked_mwh", "asked_mvarh", "marginal_per_mwh"],
    "limits": [
        "element",
        "outage",
        "dso",
        "price_per_h",
        "party",
        "relief_per_mw",
        "relief_per_mvar",
        "price_per_mwh",
    ],
}
_MOVED = 5e-3  # MW or Mvar
_MOVED_BY_DSO = 0.05  # a region's edge is no more exact
_NOTHING = 1e-6
_SAME_PRICE = 0.05  # as a share
_NEIGHBOURS = 4  # to either side

Row = dict[str, Any]


class Effect(NamedTuple):
    """Of one MW or Mvar less of injection on a limit, in notches."""

    limit: Row
    per_mw: float
    per_mvar: float
    price: float  # of a MWh that relieves it

    @property
    def worth(self) -> float | None:
        return None if (price := self.limit["price_per_h"]) is None else price * self.per_mw


@dataclass
class Party:
    """A unit or a DSO. Its `operator` is the DSO that moves it, or None for the TSO."""

    name: str
    operator: str | None
    own: Row = field(default_factory=dict)  # its entries in the table `grid` or `dsos`
    settled: Row = field(default_factory=dict)
    effects: list[Effect] = field(default_factory=list)

    @property
    def generates(self) -> bool:
        return "dso" not in self.own and self.name.startswith(("sgen.", "gen."))

    @property
    def powers_mw(self) -> tuple[float | None, float | None]:
        """Without an order, and as it ended, in pandapower's signs."""
        keys = ("baseline_p_mw", "p_mw") if "dso" in self.own else ("unit_available_mw", "unit_p_mw")
        return self.own.get(keys[0]), self.own.get(keys[1])

    @property
    def less_mw(self) -> float:
        """How much less it feeds in. A DSO's Q changes its losses, and that is no move."""
        baseline, p_mw = self.powers_mw
        least_mw = _MOVED_BY_DSO if "dso" in self.own else _MOVED
        is_left = "dso" in self.own and not any(abs(self.own[key] or 0) > _NOTHING for key in _MOVES)
        if baseline is None or p_mw is None or is_left or abs(baseline - p_mw) < least_mw:
            return 0.0
        return baseline - p_mw if self.generates else p_mw - baseline

    @property
    def way(self) -> int:
        """1 if it is moved to feed in less, or else if that would help; -1 for more."""
        helps = sum(one.per_mw if one.worth is None else one.worth for one in self.effects)
        return 1 if (self.less_mw or helps) >= 0 else -1

    @property
    def for_limits(self) -> float | None:
        """What a MWh less is worth to them."""
        worths = [one.worth for one in self.effects]
        return None if None in worths or not worths else sum(filter(None, worths))

    @property
    def worth(self) -> float | None:
        """Of a MWh along its way. The marginal price also holds the losses and the balancing."""
        if (for_limits := self.for_limits) is None:
            return None
        marginal = self.settled.get("marginal_per_mwh")
        return float(self.way * (for_limits if marginal is None else marginal))

    @property
    def price(self) -> float | None:
        return next((one.price for one in self.effects if one.per_mw * self.way > 0), None)

    @property
    def merit(self) -> tuple[float, float]:
        return (self.worth or 0.0) - (self.price or 0.0), abs(self.less_mw)


class Interval:
    def __init__(self, step: int, tables: dict[str, list[Row]], titles: Titles, hours: float) -> None:
        self.step, self._titles, self._hours = step, titles, hours
        self.limits = sorted(tables["limits"], key=lambda row: -(row["price_per_h"] or 0))
        self.parties: dict[str, Party] = {}
        for row in (*tables["grid"], *tables["dsos"]):
            if "dso" in row:
                self.parties[row["dso"]] = Party(row["dso"], row["parent"], row)
            for k, name in enumerate(row["unit"] or ()):
                self.parties[name] = Party(name, row.get("dso"), {key: row[key] and row[key][k] for key in _UNITS})
        for row in self.limits:
            columns = (row[key] or () for key in ("party", "relief_per_mw", "relief_per_mvar", "price_per_mwh"))
            for name, *figures in zip(*columns, strict=True):
                self.parties.setdefault(name, Party(name, row["dso"])).effects.append(Effect(row, *figures))
        for row in tables["settlement"]:
            if party := self.parties.get(row["party"]):
                party.settled = row

    def limit_cells(self) -> list[tuple[str, ...]]:
        return [
            (self._title(row), self._titles.notch(row["element"]), amount(row["price_per_h"]), self._helpers(row))
            for row in self.limits
        ]

    def _title(self, limit: Row) -> str:
        return self._titles.of_limit(limit["element"], limit["dso"], limit["outage"])

    def _helpers(self, limit: Row) -> str:
        each = zip(limit["party"] or (), limit["relief_per_mw"] or (), strict=True)
        freed = {name: per_mw * self.parties[name].less_mw for name, per_mw in each}
        return ", ".join([name for name in sorted(freed, key=lambda name: -freed[name]) if freed[name] > 0][:3])

    def moved(self) -> list[Party]:
        """In P, the furthest first."""
        return sorted((one for one in self.parties.values() if one.less_mw), key=lambda one: -abs(one.less_mw))

    def merit_cells(self, party: Party) -> tuple[str, ...]:
        available_mw = party.powers_mw[0] if party.generates else None
        way, figures = "less" if party.way > 0 else "more", (party.worth, party.price, available_mw, abs(party.less_mw))
        return self._titles.of(party.name), way, *map(amount, figures)

    def effect_cells(self, party: Party, most: int) -> list[tuple[str, ...]]:
        def room(limit: Row, notches: float) -> str:
            is_bus = limit["element"].startswith("bus.")
            return significant(notches / 1000, "pu") if is_bus else significant(notches, "%")

        each = sorted(party.effects, key=lambda one: -abs(one.per_mw if one.worth is None else one.worth))[:most]
        rows: list[tuple[str, ...]] = [
            (self._title(one.limit), room(one.limit, one.per_mw), room(one.limit, one.per_mvar), amount(one.worth))
            for one in each
        ]
        if (worth := party.worth) is not None and abs(
            rest := party.way * worth - sum(one.worth or 0 for one in each)
        ) > 0.005:
            rows.append(("Losses, balancing and weaker effects", NONE, NONE, amount(rest)))
        return rows

    def neighbours(self, party: Party) -> list[Party]:
        """Around it in the merit order of those who act on its limits, itself among them."""
        names = {name for one in party.effects for name in one.limit["party"]}
        ranked = sorted((self.parties[name] for name in sorted(names)), key=lambda one: one.merit, reverse=True)
        ranked = [one for one in ranked if one is party or (one.way == party.way and one.price is not None)]
        place = next((k for k, one in enumerate(ranked) if one is party), 0)
        return ranked[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS + 1]

    def sentences(self, party: Party) -> list[str]:
        return [text for text in (self._order(party), _outcome(party), self._reason(party)) if text]

    def _order(self, party: Party) -> str:
        if not party.settled:
            return ""
        p_mw, q_mvar = ((party.settled[key] or 0) / self._hours for key in ("asked_mwh", "asked_mvarh"))
        verb, sign = ("feed in", -1) if party.generates else ("draw", 1)
        asked = [
            f"to {action} {amount(abs(value), unit)} {'more' if value > 0 else 'less'}"
            for action, value, unit in ((verb, sign * p_mw, "MW"), ("draw", q_mvar, "Mvar"))
            if abs(value) >= _MOVED
        ]
        who = f"DSO {party.operator}" if party.operator else "The TSO"
        return f"{who} ordered it {' and '.join(asked)}, on average." if asked else f"{who} ordered nothing."

    def _reason(self, party: Party) -> str:
        worth, price, is_moved = party.worth, party.price, bool(party.less_mw)
        if not party.effects:
            return self._other_reason(party) if is_moved else "No binding limit is recorded on which it acts much."
        if worth is None:
            return "Some limit could not be kept, so all that helps is used, whatever its price."
        if price is None:
            return "That move does not relieve these limits." + f" {self._other_reason(party)}" * is_moved
        way = "less" if party.way > 0 else "more"
        weighed = f"A MWh {way} from it is worth {amount(worth)}, against its price of {amount(price)}."
        if abs(worth - price) <= _SAME_PRICE * abs(price):
            return f"{weighed} So it is at the margin: those before it can give no more, and those after it cost more."
        if worth > price:
            return f"{weighed} So it goes before its neighbours, as far as it can" + (
                "." if is_moved else ": not at all."
            )
        if is_moved:
            return f"{weighed} So it was moved for more than that: for its Q, a ramp, its steps, or its own limits."
        return f"{weighed} So its P is left alone: others make the same room for less."

    def _other_reason(self, party: Party) -> str:
        if party.operator and (above := self.parties.get(party.operator)) and above.less_mw:
            return f"DSO {party.operator} shares its move among its units at the least cost, within its own limits."
        if any(row["dso"] == party.name for row in self.limits):
            return "It has moved for the limits of its own grid."
        return "No recorded limit asked for it. It may be for a curve, the losses, the balance or another interval."


def _outcome(party: Party) -> str:
    baseline, p_mw = (amount(one, "MW") for one in party.powers_mw)
    if "dso" in party.own:
        return (
            f"It drew {p_mw} against a baseline of {baseline}, and curtailed {amount(party.own['curtailed_mw'], 'MW')}."
        )
    if not party.own:
        return "It followed its profile."
    ended = f"{p_mw} and {amount(party.own['unit_q_mvar'], 'Mvar')}"
    if party.powers_mw[0] is None:
        return f"It ended at {ended}."
    if party.name.startswith("sgen."):
        return f"With {baseline} available, it gave {ended}."
    return f"It ended at {ended}, and would have had {baseline} without an order."


def intervals(run: RunFolder, steps: Sequence[int], titles: Titles) -> Iterator[Interval]:
    rows = {step: defaultdict[str, list[Row]](list) for step in steps}
    for name, columns in _COLUMNS.items():
        for row in (row for table in batches(run, name, columns, steps) for row in table.to_pylist()):
            rows[row["step"]][name].append(row)
    return (Interval(step, rows[step], titles, run.scenario["time"]["interval_s"] / 3600) for step in steps)
