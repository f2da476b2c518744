"""Laws that hold on any grid with any capabilities, and need no known answer.

Their exceptions are in docs/explanation/validation.md.

`python -m tests.support.law_draws 500` tries that many draws. With `1 7` it tries the one with seed 7.
"""

import gc
import itertools
import math
import random
import shutil
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cached_property
from pathlib import Path

import pandas as pd
import pytest

import flexloop
from flexloop.audit.auditor import Auditor
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.support import meshed
from tests.support.chain import switch
from tests.support.grids import make_each_net_once, write_scenario
from tests.support.processes import assert_same_results
from tests.support.witness import Witness

TOML = 'type = { WP = "wind", PV = "sun" }\n[dsos]\nthreads = 1\n[record]\nreport = false\n'
LOADING, RATING, VOLTAGE = "grid.limits.hv.max_loading_percent", "security.rating", "grid.limits.hv.max_vm_pu"
DURATION = "security.duration_s"
WIDE_MV = {"grid.limits.mv": {"min_vm_pu": 0.88, "max_vm_pu": 1.12, "max_loading_percent": 500}}
# Per hour: a plan keeps a limit to 0.025 % of loading, and a setpoint counts as kept within 0.05 MW.
NEGLIGIBLE = 0.05 * 100


class NotApplicableError(Exception):
    """A draw falls under one of a law's exceptions."""


class Draw:
    def __init__(self, seed, folder):
        self.seed, self._folder, self._count = seed, folder, itertools.count()
        self.certain = meshed.capabilities(seed) | meshed.prices(seed)
        self.uncertainties = meshed.uncertainties(seed)
        self.scenario = self.write(meshed.meshed_grid(seed), meshed.weather(seed))

    def write(self, net, weather):
        (folder := self._folder / f"inputs-{next(self._count)}").mkdir()
        return write_scenario(folder, net, TOML, weather)

    def run(self, keys, scenario=None):
        folder = self._folder / f"run-{next(self._count)}"
        return flexloop.run(scenario or self.scenario, folder, overrides=meshed.acting(keys))

    @cached_property
    def uncontrolled(self):
        """The steps without any control."""
        keys = {
            key: value
            for key, value in self.certain.items()
            if key.startswith(("dsos", "grid", "flexibility.type.PV", "flexibility.el"))
        } | WIDE_MV
        return self.run(keys | {"security.outages": "all", "controller.method": "none"}).steps

    def limits(self, share, above_pu):
        """As a share of the highest loadings without control, and counted from the highest voltage."""
        peak = self.uncontrolled.max(numeric_only=True)
        keys = {LOADING: share * peak.hv_max_loading_percent, VOLTAGE: peak.hv_max_vm_pu + above_pu}
        if "security.outages" in self.certain:
            keys[RATING] = peak.outage_max_loading_percent / peak.hv_max_loading_percent
            keys |= {DURATION: 600} if self.seed % 2 and keys[RATING] > 1 else {}
            keys["security.max_vm_pu"] = 1.1  # the drawn limit is so tight that any outage would break it
        return {key: float(value) for key, value in keys.items()}

    @cached_property
    def keys(self):
        """Of the congested grid."""
        chance = random.Random(f"limits {self.seed}")
        limits = self.limits(chance.uniform(0.65, 0.9), chance.choice([0.05, 0.05, 0.002]))
        return self.certain | self.uncertainties | limits

    @cached_property
    def broken_and_whole(self):
        """The study, the folder of its run as it was after one of its intervals, and the whole run."""
        study, broken = (
            prepare(load_scenario(self.scenario, meshed.acting(self.keys) | {"record.flush_s": 0})),
            self._folder / "broken",
        )

        def break_off(row):
            if row["step"] == self.seed % (meshed.STEPS - 1):
                shutil.copytree(self._folder / "whole", broken)

        return study, broken, execute(study, self._folder / "whole", watch=break_off)

    @property
    def whole(self):
        return self.broken_and_whole[2]

    @cached_property
    def perfect(self):
        """The keys and the run without chance."""
        keys = {key: value for key, value in self.keys.items() if key not in self.uncertainties}
        return keys, self.run(keys) if self.uncertainties else self.whole


def _is_cleared(run):
    return not any(run.summary[key] for key in ("steps_violated", "steps_mv_violated", "steps_insecure"))


def _must_be_clearable(case):
    outage_limit = case.keys[LOADING] if RATING in case.keys else math.inf
    insecure = case.uncontrolled.outage_max_loading_percent.iloc[-1] > outage_limit
    if insecure or case.whole.steps.violated_uncontrolled.iloc[-1]:
        raise NotApplicableError("the loads break the limit by themselves, when the wind has died down")


def the_grid_is_cleared(case):
    """Curtailing wind and PV would do, so the other laws are not met by doing nothing."""
    _must_be_clearable(case)
    assert case.whole.summary["steps_violated_uncontrolled"]
    assert _is_cleared(case.whole), case.whole.steps.status.tolist()


def _must_be_continuous(case):
    if meshed.STEPS_KEY in case.keys:
        raise NotApplicableError("steps are rounded")


def more_costs_no_more(case):
    _must_be_continuous(case)
    _must_be_clearable(case)
    wider = [{LOADING: 1.05 * case.keys[LOADING]}, {VOLTAGE: case.keys[VOLTAGE] + 0.01}]
    offers = [meshed.SHEDDABLE, meshed.SHIFTABLE, meshed.STORAGES, meshed.TAPS, {"flexibility.q_per_rated": 0.45}]
    if meshed.SHEDDABLE.keys() & case.keys.keys():  # a load that has to catch up offers less than one that need not
        offers.remove(meshed.SHIFTABLE)
    offers += [{"dsos.taps.mode": "offered"}] * (not meshed.has_clusters(case.seed))
    more = random.Random(f"more {case.seed}").choice(
        wider + [one for one in offers if not one.keys() & case.keys.keys()]
    )
    keys = meshed.without(case.keys, "forecast.")
    before = (case.whole if keys == case.keys else case.run(keys)).summary["cost"]
    after = case.run(keys | more).summary["cost"]
    assert after <= before + 0.01 * abs(before) + NEGLIGIBLE, f"{before:.1f} without {more}, and {after:.1f} with it"


def _sound(case):
    """Keys with limits that the grid keeps by a hair, or by enough for the margins that uncertainty calls for."""
    limits = case.limits(1.5, 0.03) if case.uncertainties.keys() - {"links"} else case.limits(1.003, 0.0005)
    if RATING in limits:  # no outage needs a cure
        limits |= {LOADING: limits[LOADING] * limits[RATING], RATING: 1}
    return meshed.without(meshed.without(case.keys, "prices.losses") | limits | WIDE_MV, DURATION)


def a_sound_grid_costs_nothing(case):
    keys = meshed.acting(_sound(case))
    cost = case.run(meshed.without(keys, "links") if "controller.horizon" in keys else keys).summary["cost"]
    assert abs(cost) < 1e-6, cost  # the accuracy of the power flows


def curtailment_ends_with_its_cause(case):
    """The wind dies down. And in a sound grid, a line is back in the windiest interval, with a minute to spare."""
    assert case.whole.steps.curtailed_mw.iloc[-1] < 0.01
    line, ramp_s = f"line.{case.seed % 5}", 60 * 100 / case.keys.get(meshed.RAMP_KEY, math.inf)
    events = [switch(1000, element=line), switch(1740 - ramp_s, on=True, element=line)]
    assert case.run(_sound(case) | {"events": events, "time.steps": 2}).steps.curtailed_mw[1] < 0.01


def taps_come_to_rest(case):
    if "controller.controls" not in case.keys:
        raise NotApplicableError("there are no taps")
    weather = pd.DataFrame(1.0, pd.date_range("2026-06-01", periods=10, freq="15min"), ["wind", "sun"])
    steps = case.run(case.keys, case.write(meshed.meshed_grid(case.seed), weather)).steps
    moves = steps.tap_moves + steps.shunt_moves
    assert moves[5:].sum() == 0, moves.tolist()


def _same_cost(case, run):
    """Priced losses give the cost a curved, flat bottom, and successive LPs stop anywhere near it."""
    return pytest.approx(run.summary["cost"], rel=0.005 if case.keys.get("prices.losses_per_mwh", 100) else 0.001)


def the_currency_does_not_matter(case):
    _must_be_continuous(case)
    factor = random.Random(f"currency {case.seed}").choice([0.003, 0.3, 7, 1500])
    cost = case.run(case.keys | meshed.prices(case.seed, factor)).summary["cost"] / factor
    assert cost == _same_cost(case, case.whole), (cost, case.whole.summary["cost"])


def the_numbering_does_not_matter(case):
    """Without chance, as that is drawn by the elements' names."""
    _must_be_continuous(case)
    keys, run = case.perfect
    scenario = case.write(meshed.renumbered(meshed.meshed_grid(case.seed), case.seed), meshed.weather(case.seed))
    cost = case.run(keys, scenario).summary["cost"]
    same = pytest.approx(run.summary["cost"], rel=0.01) if "controller.controls" in keys else _same_cost(case, run)
    assert cost == same, (cost, run.summary["cost"])


def an_interval_is_near_the_optimum(case):
    _must_be_continuous(case)
    run = case.perfect[1]
    ends = run.table("regions", [1]).groupby("dso").vm_pu.last().map(lambda levels: levels[[0, -1]])
    if any(
        abs(ends[row.dso] - row.vm_pu).min() < 5e-4 for row in run.table("dsos", [1]).itertuples() if row.dso in ends
    ):
        raise NotApplicableError("a voltage has gone as far in one interval as its region reaches")
    (gap,) = (one.gap for one in Auditor(run, optimum=True).outcomes([1]))
    assert not gap.left_out, gap.left_out
    assert gap.run.cost_per_h - gap.optimum.cost_per_h <= 0.01 * abs(gap.optimum.cost_per_h) + NEGLIGIBLE, (
        gap.run,
        gap.optimum,
    )


def the_sums_are_those_of_the_whole_grid(case):
    """Over two intervals with a delay, in which a line, a load and perhaps a DSO's transformer come and go."""
    chance, net = random.Random(f"events {case.seed}"), meshed.meshed_grid(case.seed)
    moments = [sorted(chance.sample(range(1, 1800), 2)) for _ in range(3)]
    element, mw = f"load.{chance.randrange(1, len(net.load))}", chance.choice([1, 9])
    events = [
        {"at_s": at_s, "element": element, "step_p_mw": k * mw} for at_s, k in zip(moments[0], (1, -1), strict=True)
    ]
    for element, (off_s, on_s) in zip(("line.0", f"trafo.{len(net.trafo) - 1}"), moments[1:], strict=True):
        events += [switch(off_s, element=element), switch(on_s, True, element)] * (chance.random() < 0.5)
    keys = {
        key: value for key, value in case.keys.items() if key not in meshed.ders(case.seed) or key == meshed.STEPS_KEY
    }
    keys = meshed.without(keys, DURATION) | {"events": events, "time.steps": 2, "links": {"delay_s": 20}}
    with pytest.MonkeyPatch.context() as patch:
        witness = Witness(patch)
        run = case.run(keys)
    for key, (least, most) in witness.sums(run, meshed.weather(case.seed)).items():
        # A DSO's delivery is metered at the voltage on which it has acted.
        slack = 0.005 * (abs(most) + run.summary["cost"]) if key == "marginal_payment" else 1e-4 * most + 1e-6
        assert least - slack <= run.summary[key] <= most + slack, (key, run.summary[key], least, most)


def without_control_is_as_without_a_controller(case):
    """And with MV limits so wide that no DSO acts for itself."""
    seen, alone = case.whole.steps, case.run(case.keys | WIDE_MV | {"controller.method": "none"}).steps
    loading = alone.hv_max_loading_percent.tolist()
    assert seen.hv_max_loading_percent_uncontrolled.tolist() == pytest.approx(loading, rel=0.01, abs=0.1)
    assert seen.hv_max_vm_pu_uncontrolled.tolist() == pytest.approx(alone.hv_max_vm_pu.tolist(), abs=0.001)
    if "security.outages" in case.keys:
        is_clear = (alone.outage_max_loading_percent / case.keys[LOADING] - 1).abs() > 0.02
        assert (seen.insecure_uncontrolled == alone.insecure)[is_clear].all()


def a_resumed_run_is_the_unbroken_one(case):
    study, broken, whole = case.broken_and_whole
    assert_same_results(execute(study, broken, resume=True), whole)


LAWS = [
    the_grid_is_cleared,
    more_costs_no_more,
    a_sound_grid_costs_nothing,
    curtailment_ends_with_its_cause,
    taps_come_to_rest,
    the_currency_does_not_matter,
    the_numbering_does_not_matter,
    an_interval_is_near_the_optimum,
    the_sums_are_those_of_the_whole_grid,
    without_control_is_as_without_a_controller,
    a_resumed_run_is_the_unbroken_one,
]


def check(seed):
    """The names of the laws that were kept, why others were left out, and what is wrong with the broken ones."""
    kept, left_out, broken = [], [], {}
    with tempfile.TemporaryDirectory() as folder:
        case = Draw(seed, Path(folder))
        for law in LAWS:
            try:
                law(case)
                kept.append(law.__name__)
            except NotApplicableError as error:
                left_out.append(f"{law.__name__}: left out since {error}")
            except Exception as error:
                broken[law.__name__] = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
    return kept, left_out, broken


def _speed_up():
    gc.set_threshold(50_000)
    make_each_net_once(pytest.MonkeyPatch())


def main(count, first=0):
    kept, left_out, broken, seeds = Counter(), Counter(), Counter(), range(first, first + count)
    with ProcessPoolExecutor(initializer=_speed_up) as pool:
        for seed, (good, reasons, bad) in zip(seeds, pool.map(check, seeds), strict=True):
            kept.update(good)
            left_out.update(reasons)
            broken.update(list(bad))
            for name, fault in bad.items():
                print(f"seed {seed}, {name}: {fault}", flush=True)
    for name in (law.__name__ for law in LAWS):
        print(f"{name}: kept in {kept[name]} draws, broken in {broken[name]}")
    for reason, draws in sorted(left_out.items()):
        print(f"{reason}, in {draws} draws")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
