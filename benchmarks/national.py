"""Grids of national size: SimBench's EHV and HV grids, and its whole data set."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest import mock

import numpy as np

from benchmarks.memory import peak_mb
from benchmarks.noon import in_t
from benchmarks.redispatch import optimum
from benchmarks.workloads import EHV, SECURE, steps_of
from flexloop.dispatch.slp import Slp


def with_peak_mb(scenario, count, keys):
    return steps_of(scenario, count, **keys), peak_mb()


def alone(scenario, count, keys):
    """In a process of its own, whose memory is that of this run."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(with_peak_mb, scenario, count, keys).result()


def with_gens():
    plans, plan = [], Slp.__call__
    with mock.patch.object(Slp, "__call__", lambda *given: plans.append(plan(*given)) or plans[-1]):
        steps = steps_of("simbench-day", 5, **EHV)
    yield in_t("A decision on the EHV grid with gens", 0.5, steps.decision_ms.median())
    costs, seconds = np.transpose([optimum(one.problem) for one in plans[-len(steps) :]])
    gap = sum(one.cost for one in plans[-len(steps) :]) / costs.sum() - 1
    detail = f"IPOPT takes {1000 * np.median(seconds):.0f} ms; the plans cost {gap:.2%} more than its optima"
    yield (
        "The same: times IPOPT's time on that problem, at most",
        steps.decision_ms.median() / 1000 / np.median(seconds),
        1,
        detail,
    )


def measure():
    yield from with_gens()
    steps = steps_of("simbench-day", 5, **EHV | {"controller.controls": ["gens", "taps"]})
    yield in_t("The same with taps too", 2, steps.decision_ms.median(), f"; {steps.tap_moves.sum()} tap moves in 5")
    steps, mb = alone("simbench-day", 3, EHV | SECURE)
    more = f"; {steps.outages_tried.max():,} outages; controller {steps.decision_ms.median():,.0f} ms; {mb:,.0f} MB"
    yield in_t("An interval of that grid with gens and all outages", np.nan, steps.wall_ms.median(), more)
    steps, mb = alone("national-day", 5, {})
    yield in_t("An interval of national-day", 1.5, steps.wall_ms.median(), f"; {mb:,.0f} MB")
