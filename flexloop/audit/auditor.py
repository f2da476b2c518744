"""Auditing a run, an interval at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from importlib.util import find_spec

import numpy as np

from flexloop.arrays import Complexes
from flexloop.audit.accounts import GridTotals, account_findings, without_control
from flexloop.audit.compare import Comparison, Finding, Quantity, outage_findings
from flexloop.audit.interval import Interval
from flexloop.audit.outages import HvOutages, Trial
from flexloop.audit.ownership import Ownership
from flexloop.audit.resources import NoOptimumError, Resources, unit_prices
from flexloop.errors import InputError
from flexloop.results.folder import RunFolder
from flexloop.results.replay import Replay, Row


@dataclass(frozen=True)
class Dispatch:
    injection: Complexes = field(repr=False)
    curtailed_mw: float
    cost_per_h: float
    losses_mw: float

    @classmethod
    def of(cls, resources: Resources, injection: Complexes, voltage: Complexes) -> "Dispatch":
        return cls(
            injection,
            resources.curtailed_mw(injection),
            resources.cost_per_h(injection, voltage),
            resources.losses_mw(voltage),
        )


@dataclass(frozen=True)
class Gap:
    run: Dispatch
    optimum: Dispatch | None
    left_out: str | None  # why the interval does not count in the total


@dataclass(frozen=True)
class AuditedInterval:
    step: int
    findings: list[Finding]
    gap: Gap | None

    @property
    def disagreements(self) -> list[Finding]:
        return [finding for finding in self.findings if not finding.agrees]


@dataclass
class Totals:
    """Sums and extremes, so that memory does not grow with the intervals."""

    interval_h: float
    audited: int = 0
    disagreeing: list[int] = field(default_factory=list)
    largest: dict[Quantity, float] = field(default_factory=dict)
    compared: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    run_mwh: float = 0.0
    optimum_mwh: float = 0.0
    run_cost: float = 0.0
    optimum_cost: float = 0.0

    def add(self, outcome: AuditedInterval) -> None:
        self.audited += 1
        if outcome.disagreements:
            self.disagreeing.append(outcome.step)
        for finding in outcome.findings:
            self.largest[finding.quantity] = max(self.largest.get(finding.quantity, 0.0), finding.difference)
        if (gap := outcome.gap) and gap.left_out:
            self.left_out[gap.left_out] += 1
        elif gap and gap.optimum:
            self.compared += 1
            self.run_mwh += gap.run.curtailed_mw * self.interval_h
            self.optimum_mwh += gap.optimum.curtailed_mw * self.interval_h
            self.run_cost += gap.run.cost_per_h * self.interval_h
            self.optimum_cost += gap.optimum.cost_per_h * self.interval_h


class Auditor:
    def __init__(self, run: RunFolder, *, optimum: bool = False) -> None:
        if optimum and not find_spec("casadi"):
            raise InputError("--optimum needs IPOPT, which comes with casadi: install flexloop with its extra `audit`.")
        self._run, self._replay = run, Replay(run)
        self._ownership = Ownership.of(self._replay)
        self._comparison = Comparison(self._replay, self._ownership)
        self._optimum = None
        if optimum:
            from flexloop.audit.optimum import CentralOptimum
            from flexloop.audit.secure_optimum import SecureOptimum

            self._optimum, self._prices = CentralOptimum(), unit_prices(self._replay)
            self._secure = SecureOptimum(self._replay, self._ownership, self._optimum)

    def outcomes(self, steps: Sequence[int]) -> Iterator[AuditedInterval]:
        rows = self._run.steps
        for state in self._replay.states(steps):
            if not np.isfinite(state.injection).all():
                raise InputError(f"{self._run.path}: a unit's power in step {state.step} is not a number.")
            row = rows[rows.step == state.step].to_dict("records")[0]
            interval = Interval.of(self._replay, state)
            findings = list(self._comparison.findings(interval, row))
            alone = without_control(self._replay, interval)
            findings += account_findings(self._replay, interval, row, alone)
            trial = None
            # How an outage changes the transit through a grid outside the run is not on record.
            is_known = all(len(wards) == 1 for wards in state.wards.values())
            if self._run.scenario.get("security") and interval.solved and row["converged"] and is_known:
                trial = (outages := HvOutages(self._replay, self._ownership, interval, state.net)).trial()
                findings += outage_findings(outages, trial, state, row)
            unfit = _unfit(row, findings) if is_known else "a DSO with several infeeds was outside the run"
            yield AuditedInterval(state.step, findings, self._gap(interval, row, alone, trial, unfit))

    def _is_left_alone(self, row: Row) -> bool:
        """In a sound grid nobody is to act for the losses' sake, and so neither is the optimum."""
        if self._run.scenario["prices"]["losses_per_mwh"]:
            return False
        if row["linearisations"] or row["status"] == "idle":
            return bool(row["status"] == "idle")
        return not any(row[f"{flag}_uncontrolled"] for flag in ("violated", "mv_violated", "insecure"))

    def _gap(
        self, interval: Interval, row: Row, alone: GridTotals | None, trial: Trial | None, unfit: str | None
    ) -> Gap | None:
        if self._optimum is None:
            return None
        prices = replace(self._prices, losses=0.0) if self._is_left_alone(row) else self._prices
        before = alone or GridTotals.of(interval.state.net)
        resources = Resources.of(self._replay, self._ownership, interval, prices, before.losses_mw)
        run = Dispatch.of(resources, resources.recorded, interval.case.voltage)
        try:
            if trial:
                optimum = self._secure.solve(interval, resources, trial, reached=not unfit)
            else:
                optimum = self._optimum.solve(interval.case if unfit else interval.case.as_far_as_reached(), resources)
            return Gap(run, Dispatch.of(resources, *optimum), unfit)
        except NoOptimumError as reason:
            return Gap(run, None, f"no optimum: {reason}")


def _unfit(row: Row, findings: list[Finding]) -> str | None:
    """Why the run's dispatch cannot be set against an optimum that keeps all limits."""
    if not all(finding.agrees for finding in findings):
        return "the record disagrees with the whole grid"
    if not row["converged"]:
        return "the run's state has no power flow solution"
    if row["violated"] or row["dsos_violated"] or row["tolerated"] is True:
        return "the run's state breaks a limit"
    return "the run's state is not secure" if row["insecure"] else None
