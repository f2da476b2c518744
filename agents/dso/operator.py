"""A DSO as operator: its offers, its delivery of setpoints, and the care of its own limits.

It works on its own model of the grid, and on what it believes its units can do.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.dso.base import Operator
from flexloop.agents.dso.correction import CorrectedMvGrid
from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.dso.offered_taps import Attempt, OfferedTaps
from flexloop.agents.dso.offers import offer_of, shifted
from flexloop.agents.dso.outlook import MultiPeriodOffer, Period
from flexloop.agents.dso.tightening import RegionTightening
from flexloop.agents.messages import Offer, Setpoint
from flexloop.agents.settings import DsoSettings, Response
from flexloop.arrays import Complexes, Floats
from flexloop.grid.forecasts import IntervalForecast
from flexloop.grid.intertemporal import BaselineTrajectory
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.tables import Net
from flexloop.grid.units import Capability
from flexloop.regions.delivery import deliver
from flexloop.regions.kernel import facets, plane
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.mv_solver import ACCURACY_MVA, Boundary, MvSolver, Point
from flexloop.regions.tapped_grid import Taps
from flexloop.regions.tracing import MAX_SPACING_PU, trace_region

NOISE_MVA = 0.05  # a smaller change in what devices do of their own accord is not worth a new decision
_MW_PER_OWN_MVAR = 0.1  # what it is worth to spare the DERs some Q by a tap step
_CENTRED_SPACING_PU = 0.04  # of slices around the measured voltage, near which a dispatch mostly stays
_TRACKING_BAND_PU = 0.002
_NARROWEST_BAND_PU = 0.0002
_MV_PER_HV = 1.3  # the most that an MV voltage moves with the HV voltage, tap ratio and constant-power loads included


class DsoOperator(Operator):
    """`net` must have its limits and flexibility filled in, and `model` is made from it.

    For a `risk` its regions have less Q.
    """

    def __init__(
        self,
        name: str,
        net: Net,
        model: MvGrid,
        clock: Clock,
        settings: DsoSettings,
        response: Response,
        fleet: Fleet | None,
        risk: float | None,
    ) -> None:
        super().__init__(name, model, clock, settings, response, fleet)
        self._model, self._clock, self._settings, self._risk = model, clock, settings, risk
        terminal = net.ext_grid[net.ext_grid.in_service].iloc[0]
        self._hv_limits = float(net.bus.min_vm_pu[terminal.bus]), float(net.bus.max_vm_pu[terminal.bus])
        self.vm_pu = float(terminal.vm_pu)  # the last one measured
        self.solver: MvSolver
        self.is_tracking = False  # a setpoint is tracked in the interval in which it came; later the DERs just hold
        self.has_region, self.owes_offer = True, False
        self.offset = 0j  # what devices make the grid draw beyond the model
        self.model_error = 0j  # likewise its true impedances
        self._boundaries: list[Boundary] = []
        self._traced_units = np.empty(0, np.bool_)
        self._traced: Offer | None = None  # the model's region, until something changes
        self._offers_taps = bool(model.tap_changers) and settings.taps.mode == "offered"
        self._offered: OfferedTaps | None = None
        self._periods: dict[int, Period] = {}  # of the last outlook, by step

    def begin_interval(self, capability: Capability, *, afresh: bool) -> None:
        """Standing setpoints stay, and the tap changers react. `afresh` starts them from the net's own positions."""
        self.is_tracking, self.model_error = False, 0j
        self._forget_corrections()
        if self.relays and not afresh:
            self.solver = self._model.solver(self.taps, self._scheduled(capability))
        else:
            self.move_taps(capability, afresh=afresh)
        self._forget_region()

    def move_taps(self, capability: Capability, *, afresh: bool) -> None:
        """To where they regulate the baseline. Taps on offer stay while a setpoint stands, which may need them."""
        taps, capability = self._model.initial_taps if afresh else self.taps, self._scheduled(capability)
        self.taps, self.solver = self._model.settle(taps, capability, self.vm_pu)
        if self._offers_taps:
            self._offered = OfferedTaps(self._model, self.taps, capability)
            if _asks(self.setpoint):
                self.taps = taps

    def taps_without_orders(self, capability: Capability) -> Taps:
        """Where they would stand at the present voltage, with the units at this baseline."""
        if self.relays:  # they have answered the Q that was asked for
            return self._model.settle(self.taps, capability, self.vm_pu)[0]
        return self._offered.centre if self._offered else self.taps

    def correct(self, point: Point, draw: complex, metered: Floats) -> bool:
        """Puts a wrong model right by what was measured at a point. Says whether to act again."""
        assert isinstance(self._model, CorrectedMvGrid)
        solver, error = self.solver, draw - point.draw
        again = self._model.correct(solver.grid, solver.voltages(point), metered)
        miss = self.where_ordered(error - self.model_error, 0j) * self.is_tracking
        self.model_error, self.solver = error, self._model.solver(self.taps, solver.capability)
        return again or abs(miss) > 2 * ACCURACY_MVA

    def _forget_corrections(self) -> None:
        if isinstance(self._model, CorrectedMvGrid):
            self._model.forget()

    def notice_disturbance(self, capability: Capability) -> None:
        self._forget_corrections()
        if self._offers_taps:
            self.move_taps(capability, afresh=False)
        else:
            self.solver = self._model.solver(self.taps, self._scheduled(capability))
        self._forget_region()

    def act(self, capability: Capability, standing: Complexes, vm_pu: float) -> Point:
        """Where the units are to go. The DSO's own limits go before any plan for its storages."""
        for choice in self.fleet.choices(capability, standing) if self.fleet else [capability]:
            if choice is not self.solver.capability:  # the region stays as it was offered
                self.solver = self._model.solver(self.taps, choice)
                self._offered = self._offered and OfferedTaps(self._model, self._offered.centre, choice)
            if (point := self._track(vm_pu) if self.is_tracking else self._keep(standing, vm_pu)).feasible:
                break
        return point

    def _forget_region(self) -> None:
        self._boundaries, self._traced, self.owes_offer = [], None, True

    def take_order(self, time_ms: int) -> bool:
        if not super().take_order(time_ms):
            return False
        self.is_tracking = _asks(self.setpoint)
        if self._offered and not self.is_tracking:
            self.taps = self._offered.centre
        return True

    def _keep(self, standing: Complexes, vm_pu: float) -> Point:
        """Where the units are to go without a setpoint to track: as near to `standing` as the limits allow."""
        if not self._offered:
            return self.solver.restore_feasibility(self.solver.variables(standing), vm_pu)

        def attempt(solver: MvSolver, _: Sequence[Boundary]) -> tuple[Point, float]:
            point = solver.restore_feasibility(solver.variables(standing), vm_pu)
            moved_mvar = float(np.abs((solver.injection(point.x) - standing).imag).sum())
            return point, solver.moved_mw(point.x, solver.variables(standing)) + _MW_PER_OWN_MVAR * moved_mvar

        return self._choose_taps(self._offered, attempt)

    def _track(self, vm_pu: float) -> Point:
        """Where the units are to go to meet the setpoint."""
        solver, setpoint = self.solver, self.setpoint
        assert setpoint
        offset = self.offset + self.model_error
        p_mw = None if setpoint.p_mw is None else setpoint.p_mw - offset.real
        if setpoint.q_mvar is None:
            q_mvar = float(np.nan_to_num(solver.solve(solver.baseline, vm_pu).draw.imag))
        else:
            q_mvar = setpoint.q_mvar - offset.imag
        if not self._offered:
            # The boundaries' variables fit only a solver with the same flexible units.
            fit = np.array_equal(self._traced_units, solver.capability.high != solver.capability.low)
            return deliver(solver, self._boundaries if fit else [], p_mw, q_mvar, vm_pu)

        def attempt(solver: MvSolver, boundaries: Sequence[Boundary]) -> tuple[Point, float]:
            point = deliver(solver, boundaries, p_mw, q_mvar, vm_pu)
            return point, solver.given_up_mw(point, p_mw, q_mvar)

        return self._choose_taps(self._offered, attempt)

    def _choose_taps(self, offered: OfferedTaps, attempt: Attempt) -> Point:
        self.taps, self.solver, point = offered.choose(self.taps, attempt)
        return point

    def band_pu(self, point: Point, widest_pu: float, *, starting: bool) -> float:
        """How far the terminal voltage may end from a point's before the DSO wants to act again."""
        headroom = -point.excess * VOLTAGE_TOLERANCE_PU / _MV_PER_HV
        widest_pu = _TRACKING_BAND_PU if self.is_tracking or starting else widest_pu
        return min(max(headroom, _NARROWEST_BAND_PU), widest_pu)

    def learn_offset(self, gap: complex, *, is_one_device: bool) -> None:
        """The controller is offered the grid as its devices show it. What a setpoint dictates to one that stands for
        the whole grid teaches nothing."""
        gap = self.where_ordered(self.offset, gap - self.model_error) if is_one_device else gap - self.model_error
        if abs(gap - self.offset) > NOISE_MVA:
            self.offset, self.owes_offer = gap, True

    def where_ordered(self, ordered: complex, free: complex) -> complex:
        """P and Q each from the first if the setpoint gives it, or else from the second."""
        p_mw, q_mvar = (self.setpoint.p_mw, self.setpoint.q_mvar) if self.setpoint else (None, None)
        return complex((free if p_mw is None else ordered).real, (free if q_mvar is None else ordered).imag)

    def offer(
        self, time_ms: int, capability: Capability, forecast: IntervalForecast | None, ahead: BaselineTrajectory | None
    ) -> Offer:
        """With a forecast it rests on that, and tells how wrong it may be."""
        expected = self._scheduled(forecast.capability if forecast else capability)
        self._traced = self._traced or self._trace(expected)
        self._offers, self.owes_offer = self._offers + 1, False
        head: dict[str, Any] = {"time_ms": time_ms, "sequence": self._offers}
        if self.fleet and ahead:
            maker = MultiPeriodOffer(self._model, self.fleet, ahead, self.taps, self.vm_pu)
            step = self._clock.step(time_ms)
            head["outlook"], periods = maker.outlook({k - step: one for k, one in self._periods.items()})
            self._periods = dict(enumerate(periods, step))
        offer = shifted(self._traced, self.offset + self.model_error).model_copy(update=head)
        if not forecast:
            return offer
        solver = partial(self._model.solver, self._offered.centre if self._offered else self.taps)
        tightening = RegionTightening(solver, self._model.units, expected, forecast.uncertainty)
        offer = offer.model_copy(update={"spreads": tightening.spreads(self.vm_pu)})
        return tightening.narrowed(offer, self._risk) if self._risk else offer

    def _trace(self, capability: Capability) -> Offer:
        low, high = self._hv_limits
        # Tracing meets ties, so noise in a voltage's last digits would give another outline.
        span, vm = self._settings.span_pu, round(self.vm_pu, 6)
        voltages = self._settings.vm_pu or [min(vm, high) - span, max(vm, low) + span]
        same = capability is self.solver.capability
        if self._offered:
            offered = self._offered if same else OfferedTaps(self._model, self._offered.centre, capability)
            region = offered.region(voltages, vm)
        else:
            solver = self.solver if same else self._model.solver(self.taps, capability)
            spacing_pu = MAX_SPACING_PU if self._settings.vm_pu else _CENTRED_SPACING_PU
            region, self._boundaries = trace_region(solver, voltages, vm, all_slices=True, spacing_pu=spacing_pu)
            self._traced_units = capability.high != capability.low
        self.has_region = not region.is_empty
        return offer_of(self.name, region)

    def warm_up(self, capability: Capability, *, all_taps: bool) -> None:
        """Has the kernel compiled or loaded, and the grid factorised for the tap positions to come."""
        if all_taps:
            self._model.factorise_taps()
        solver = self._model.solver(self.taps, capability)
        solver.outline(solver.deliver(None, 0.0, self.vm_pu))
        plane.warm_up()
        facets.warm_up()

    def save(self) -> dict[str, Any]:
        """All that outlasts an interval. The kernel starts afresh in each, so that a resumed run is the same run."""
        own = {"offset": [self.offset.real, self.offset.imag], "vm_pu": self.vm_pu, "periods": [*self._periods.items()]}
        return super().save() | own

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.offset, self.vm_pu = complex(*state["offset"]), state["vm_pu"]
        self._periods = {step: Period.model_validate(one) for step, one in state["periods"]}


def _asks(setpoint: Setpoint | None) -> bool:
    return setpoint is not None and (setpoint.p_mw is not None or setpoint.q_mvar is not None)
