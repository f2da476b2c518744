"""Sgens, loads, storages and the gens whose P changes ("units"), and how far each can be moved."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.grid_codes import trapezoid
from flexloop.grid.points import cells, interpolated, stacked
from flexloop.grid.tables import Net, flags, numbers

INJECTION_SIGN = {"sgen": 1.0, "load": -1.0, "storage": -1.0}
BOUNDS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
Q_PER_RATED = 0.33
_BEYOND_MVA, _TINY = 1e-6, 1e-300
GEN_IS_UNIT = "is_unit"  # column of the gen table: the P of these changes in a run, and that of the others is fixed
GEN_IS_CONTROLLED = "is_controlled"  # likewise: the TSO may move these
IS_MACHINE = "is_machine"  # column of the sgen table: these stand for gens, so lowering them is no curtailment
Q_PER_P = "q_per_p"  # column of the load table: these keep their power factor
RAMP = "ramp_mw_per_min"  # column of the unit tables
Q_CURVE = "q_curve"  # column of the sgen and gen tables: points of P, the least Q and the most Q


def is_off(p_mw: Floats) -> Bools:
    return np.asarray(np.abs(p_mw) < _BEYOND_MVA)


def mark_profiled_gens(net: Net, targets: Iterable[str]) -> None:
    """Makes units of the gens among profile targets such as "gen.3.p_mw". Without any, the net stays as it is."""
    wanted = set(targets)
    if any(profiled := [f"gen.{index}.p_mw" in wanted for index in net.gen.index]):
        net.gen[GEN_IS_UNIT] = flags(net.gen, GEN_IS_UNIT) | profiled


def unit_tables(net: Net) -> dict[str, pd.DataFrame]:
    """The rows that are units, in the order of `Units`. A gen brings its P alone, as its voltage decides its Q."""
    tables = {table: net[table] for table in INJECTION_SIGN}
    if (marked := flags(net.gen, GEN_IS_UNIT)).any():
        tables["gen"] = net.gen.loc[marked, ["bus", "in_service", "p_mw", "scaling"]]
        if GEN_IS_CONTROLLED in net.gen:
            bounds = {name: numbers(net.gen, name)[marked] for name in (*BOUNDS[:2], RAMP)}
            takes_orders = flags(net.gen, GEN_IS_CONTROLLED) & ~flags(net.gen, "slack")
            tables["gen"] = tables["gen"].assign(controllable=takes_orders[marked], **bounds)
    return tables


def settle_controllable(net: Net) -> None:
    """Writes down which sgens take part, in a way that any part of the net still shows."""
    sgen = net.sgen
    # create_sgen writes controllable=False, so that alone does not tell that someone chose it.
    bounded = any(np.isfinite(numbers(sgen, name)).any() for name in (*BOUNDS, "min_p_share"))
    chosen = flags(sgen, "controllable").any() or bounded
    sgen["controllable"] = flags(sgen, "controllable", default=True) | (not chosen)
    sgen["min_p_share"] = numbers(sgen, "min_p_share", 0.0)


def fill_flexibility(net: Net, q_per_rated: float = Q_PER_RATED) -> list[str]:
    """Writes the default flexibility into the net's OPF columns where they are empty, and says where it did."""
    settle_controllable(net)
    sgen = net.sgen
    unbounded = sgen.controllable & np.isnan(numbers(sgen, "min_q_mvar") + numbers(sgen, "max_q_mvar"))
    reach, own = q_per_rated * rated_mva(sgen), numbers(sgen, "q_mvar") * numbers(sgen, "scaling")
    power = numbers(sgen, "p_mw") * numbers(sgen, "scaling") + 1j * own
    with np.errstate(divide="ignore", invalid="ignore"):
        fill_cuts(sgen, unbounded.to_numpy(), trapezoid(q_per_rated).q_per_p, np.abs(own / power.real), np.abs(power))
    fill_q_bounds(sgen, np.fmin(-reach, own), np.fmax(reach, own))
    if not unbounded.any():
        return []
    return [f"{unbounded.sum()} sgens give no Q bounds: each offers Q within {q_per_rated:g} of its rating."]


def fill_cuts(table: pd.DataFrame, which: Bools, q_per_p: Floats | float, own_q_per_p: Floats, own_mva: Floats) -> None:
    """A grid code's triangle and circle, wide enough for what each unit does by itself."""
    one_way = ~(numbers(table, "min_p_mw") < 0) & ~(numbers(table, "p_mw") < 0)
    cuts = {
        "max_q_per_p": np.where(one_way, np.fmax(q_per_p, own_q_per_p), np.nan),
        "max_s_mva": np.maximum(numbers(table, "sn_mva"), np.fmax(own_mva, numbers(table, "max_p_mw"))),
    }
    for column, cut in cuts.items():
        table[column] = numbers(table, column, np.where(which & np.isfinite(cut), cut, np.nan))


def fill_q_bounds(table: pd.DataFrame, low: Floats, high: Floats) -> None:
    """A default never crosses the other bound, where that is given."""
    given_low, given_high = numbers(table, "min_q_mvar"), numbers(table, "max_q_mvar")
    table["min_q_mvar"] = numbers(table, "min_q_mvar", np.where(given_high < low, given_high, low))
    table["max_q_mvar"] = numbers(table, "max_q_mvar", np.where(given_low > high, given_low, high))


def rated_mva(table: pd.DataFrame) -> Floats:
    """`sn_mva`, or the unscaled `p_mw` where there is none."""
    return numbers(table, "sn_mva", np.abs(numbers(table, "p_mw")))


def unit_ratings_mva(net: Net) -> Floats:
    """In the order of `Units`."""
    return np.concatenate([rated_mva(rows) for rows in unit_tables(net).values()])


@dataclass(frozen=True)
class Capability:
    """Where units can operate at one moment, as injections P + jQ in MW and Mvar.

    Each has the box `low` to `high`, cut to |Q| <= `max_q_per_p` |P| and to |P + jQ| <= `max_s_mva`.
    Where `q_per_p` is a number, Q is that times P. `q_curve` has points of P, the least Q and the most Q, or NaN.
    """

    baseline: Complexes
    low: Complexes
    high: Complexes
    max_q_per_p: Floats
    max_s_mva: Floats
    q_per_p: Floats
    q_curve: Floats

    @classmethod
    def boxes(cls, baseline: Complexes, low: Complexes, high: Complexes) -> "Capability":
        unlimited = np.full(len(baseline), np.inf)
        return cls(
            baseline, low, high, unlimited, unlimited, np.full(len(baseline), np.nan), np.empty((len(baseline), 0, 3))
        )

    def take(self, which: Ints | Bools) -> "Capability":
        return Capability(*(values[which] for values in vars(self).values()))

    def followed_by(self, more: "Capability") -> "Capability":
        """By units without a curve."""
        more = replace(more, q_curve=np.full((len(more.baseline), *self.q_curve.shape[1:]), np.nan))
        return Capability(*map(np.concatenate, zip(vars(self).values(), vars(more).values(), strict=True)))

    @property
    def has_curve(self) -> Bools:
        return np.asarray(np.isfinite(self.q_curve[:, :1, 0]).any(axis=1))

    @property
    def is_shaped(self) -> Bools:
        """Whether it is less than its box."""
        return np.asarray(np.isfinite(np.minimum(self.max_q_per_p, self.max_s_mva)) | self.has_curve)

    def curve_sides(self, k: int) -> list[tuple[float, float, float]]:
        """Rows (a_p, a_q, b) of a_p P + a_q Q <= b: the convex hull of a unit's curve, over its range of P."""
        curve, low, high = self.q_curve[k], self.low[k].real, self.high[k].real
        p_mw, sides = np.unique(np.clip([low, *curve[:, 0], high], low, high)), list[tuple[float, float, float]]()
        for column, side in ((1, -1), (2, 1)):
            q_mvar, at = side * np.interp(p_mw, curve[:, 0], curve[:, column]), 0
            sides.append((0.0, side, q_mvar.max()))
            while at < len(p_mw) - 1:
                slopes = (q_mvar[at + 1 :] - q_mvar[at]) / (p_mw[at + 1 :] - p_mw[at])
                sides.append((-slopes.max(), side, q_mvar[at] - slopes.max() * p_mw[at]))
                at += 1 + int(slopes.argmax())
        return sides

    def tightened(self) -> "Capability":
        """The same with no more Q in its boxes than the cuts leave, and without the cuts that then cut nothing."""
        if np.isinf(np.minimum(self.max_q_per_p, self.max_s_mva)).all():
            return self
        p_mw = np.abs([self.low.real, self.high.real])
        least, most = p_mw.min(axis=0) * (self.low.real * self.high.real > 0), p_mw.max(axis=0)
        reach = np.minimum(self.max_q_per_p * (most + _TINY), np.sqrt(np.maximum(self.max_s_mva**2 - least**2, 0)))
        reach[reach < _BEYOND_MVA] = 0
        low, high = np.clip([-reach, reach], self.low.imag, self.high.imag)
        q_mvar, is_tied = np.maximum(-low, high), np.isfinite(self.q_per_p)
        return replace(
            self,
            low=self.low.real + 1j * low,
            high=self.high.real + 1j * high,
            max_q_per_p=np.where(is_tied | (self.max_q_per_p * (least + _TINY) < q_mvar), self.max_q_per_p, np.inf),
            max_s_mva=np.where(np.hypot(most, q_mvar) > self.max_s_mva, self.max_s_mva, np.inf),
        )

    def clip(self, injection: Complexes) -> Complexes:
        """The possible operating points next to the given ones; P comes first."""
        p = np.minimum(np.maximum(injection.real, self.low.real), self.high.real)
        least, most = self.q_range(p)
        return np.asarray(p + 1j * np.minimum(np.maximum(injection.imag, least), most))

    def q_range(self, p_mw: Floats) -> tuple[Floats, Floats]:
        """The box goes before the cuts."""
        most = np.minimum(
            self.max_q_per_p * (np.abs(p_mw) + _TINY), np.sqrt(np.maximum(self.max_s_mva**2 - p_mw**2, 0))
        )
        least, low, high = -most, self.low.imag, self.high.imag
        if self.q_curve.size:
            bounds = interpolated(self.q_curve, p_mw)
            least, most = np.fmax(least, bounds[..., 0]), np.fmin(most, bounds[..., 1])
        least, most = np.minimum(np.maximum(least, low), high), np.maximum(np.minimum(most, high), low)
        if np.isnan(self.q_per_p).all():
            return least, most
        tied = self.q_per_p * p_mw
        return np.where(np.isnan(tied), least, tied), np.where(np.isnan(tied), most, tied)

    def widened(self, baseline: Complexes) -> "Capability":
        """With another baseline, and with the limits moved as far as it takes to hold that."""
        if not (beyond := np.abs(self.clip(baseline) - baseline) > _BEYOND_MVA).any():
            return replace(self, baseline=self.clip(baseline))
        point = np.where(beyond, baseline, self.clip(baseline))
        low, high = (
            extreme(corner.view(np.float64), point.view(np.float64)).view(np.complex128)
            for extreme, corner in ((np.minimum, self.low), (np.maximum, self.high))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            q_per_p = np.where(beyond, np.fmax(self.max_q_per_p, np.abs(point.imag / point.real)), self.max_q_per_p)
            tied = np.where(
                beyond & np.isfinite(self.q_per_p + point.imag / point.real), point.imag / point.real, self.q_per_p
            )
        max_s_mva = np.where(beyond, np.fmax(self.max_s_mva, np.abs(point)), self.max_s_mva)
        return Capability(
            point, low, high, q_per_p, max_s_mva, tied, np.where(beyond[:, None, None], np.nan, self.q_curve)
        )

    def follow(self, p_held: Floats, q_held: Floats) -> Complexes:
        """Operating points under standing setpoints: a NaN follows the baseline, anything else holds if it can.

        Within the apparent power a held Q goes first, as grid codes ask.
        """
        p = np.where(np.isnan(p_held), self.baseline.real, p_held)
        q = np.minimum(np.maximum(q_held, self.low.imag), self.high.imag)
        p = np.copysign(np.fmin(np.abs(p), np.sqrt(np.maximum(self.max_s_mva**2 - q**2, 0))), p)
        return self.clip(p + 1j * np.where(np.isnan(q_held), self.baseline.imag, q_held))


@dataclass(frozen=True)
class Units:
    """A net's sgens, loads, storages and marked gens, in that order. Powers have pandapower's signs and `scaling`."""

    table: tuple[str, ...]
    index: Ints
    bus: Ints
    sign: Floats
    in_service: Bools
    controllable: Bools
    scaling: Floats
    power: Complexes
    bounds: Floats  # a column for each of BOUNDS, NaN where the net gives none
    max_q_per_p: Floats
    max_s_mva: Floats
    q_per_p: Floats
    q_curve: Floats
    min_p_share: Floats
    ramp_mw_per_s: Floats  # infinite without a limit
    is_machine: Bools  # a gen, or an sgen that stands for one

    @classmethod
    def of(cls, net: Net) -> "Units":
        frames = unit_tables(net)

        def column(name: str, default: float = np.nan) -> Floats:
            return np.concatenate([numbers(rows, name, default) for rows in frames.values()])

        tables = tuple(table for table, rows in frames.items() for _ in range(len(rows)))
        scaling = column("scaling", 1.0)
        return cls(
            table=tables,
            index=np.concatenate([rows.index.to_numpy(np.int64) for rows in frames.values()]),
            bus=column("bus").astype(np.int64),
            sign=np.array([INJECTION_SIGN.get(table, 1.0) for table in tables]),
            in_service=column("in_service", 1.0).astype(np.bool_),
            controllable=column("controllable", 0.0).astype(np.bool_),
            scaling=scaling,
            power=np.asarray((column("p_mw") + 1j * column("q_mvar", 0.0)) * scaling, np.complex128),
            bounds=np.column_stack([column(name) for name in BOUNDS]),
            max_q_per_p=np.fmin(column("max_q_per_p", np.inf), np.abs(column(Q_PER_P))),
            q_per_p=column(Q_PER_P),
            q_curve=stacked(cells(frames.values(), Q_CURVE), 3),
            is_machine=(np.array(tables, str) == "gen") | (column(IS_MACHINE, 0.0) > 0),
            max_s_mva=column("max_s_mva", np.inf),
            min_p_share=column("min_p_share", 0.0),
            ramp_mw_per_s=np.where(column("controllable", 0.0), column(RAMP, np.inf) / 60, np.inf),
        )

    @cached_property
    def names(self) -> list[str]:
        return [f"{table}.{index}" for table, index in zip(self.table, self.index, strict=True)]

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    @cached_property
    def is_sgen(self) -> Bools:
        return np.array([table == "sgen" for table in self.table], np.bool_)

    @cached_property
    def is_gen(self) -> Bools:
        return np.array([table == "gen" for table in self.table], np.bool_)

    def capability(self, power: Complexes, profiled: Bools | None = None) -> Capability:
        """The capability when the units would, left alone, run at `power`.

        Missing P bounds reach from `min_p_share` of that power to all of it, and missing Q bounds hold Q. A profile
        caps its sgen's P.
        """
        p, q = power.real, power.imag
        defaults = np.column_stack([np.minimum(p, self.min_p_share * p), np.maximum(p, self.min_p_share * p), q, q])
        min_p, max_p, min_q, max_q = np.where(np.isnan(self.bounds), defaults, self.bounds).T
        if profiled is not None:
            max_p = np.where(profiled & self.is_sgen, np.minimum(max_p, p), max_p)
        if self.table[-1:] == ("gen",):  # a gen follows a schedule outside its bounds, and one that is off stays off
            max_p[self.is_gen & is_off(p) & (min_p > 0)] = 0
            np.minimum(min_p, p, out=min_p, where=self.is_gen)
            np.maximum(max_p, p, out=max_p, where=self.is_gen)
        max_p = np.minimum(max_p, self.max_s_mva)
        min_p = np.minimum(np.maximum(min_p, -self.max_s_mva), max_p)
        if (is_tied := np.isfinite(self.q_per_p)).any():
            min_q[is_tied], max_q[is_tied] = np.sort(self.q_per_p * [min_p, max_p], axis=0)[:, is_tied]
        low = np.where(self.controllable, min_p + 1j * np.minimum(min_q, max_q), power)
        high = np.where(self.controllable, max_p + 1j * max_q, power)
        low, high = np.where(self.sign > 0, low, -high), np.where(self.sign > 0, high, -low)
        box = Capability(power * self.sign, low, high, self.max_q_per_p, self.max_s_mva, self.q_per_p, self.q_curve)
        return replace(box, baseline=box.clip(box.baseline)).tightened()

    def capability_at(self, baseline: Complexes, profiled: Bools) -> Capability:
        """The same for a power that the units are known to have, so that no bound may cut it."""
        return self.capability(baseline, profiled).widened(baseline * self.sign)

    def disturbed(self, power: Complexes, profiled: Bools, added: Complexes) -> Capability:
        """The same when events have `added` to the units. That is power beyond their bounds, as of a new plant."""
        own = self.capability(power, profiled)
        if not added.any():
            return own
        baseline = own.baseline * self.sign + added
        moved = self.capability(np.where(added, baseline, power), profiled | (added.real != 0))
        return moved.widened(baseline * self.sign)

    def curtailed_mw(self, capability: Capability, injection: Complexes) -> Floats:
        """Available minus produced power of each sgen; 0 for other units, and for machines."""
        return np.where(self.is_sgen & ~self.is_machine, np.maximum(capability.baseline.real - injection.real, 0), 0.0)

    def write(self, net: Net, injection: Complexes) -> None:
        """Puts operating points into the net that these units came from."""
        power, first = injection * self.sign + 0.0, 0
        for table in INJECTION_SIGN:
            if count := len(net[table]):
                part = power[first : first + count]
                net[table]["p_mw"], net[table]["q_mvar"], net[table]["scaling"] = part.real, part.imag, 1.0
                first += count
        if first < len(power):
            net.gen["p_mw"] = numbers(net.gen, "p_mw")
            net.gen.loc[self.index[first:], "p_mw"] = power[first:].real
            net.gen.loc[self.index[first:], "scaling"] = 1.0
