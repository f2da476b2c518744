"""A DSO with one port and no operator below sums up its units as a PQ(V) region."""

import cmath
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.dso.aggregator import Aggregator
from flexloop.agents.dso.correction import CorrectedMvGrid
from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.dso.offered_taps import Attempt, OfferedTaps
from flexloop.agents.dso.outlook import MultiPeriodOffer, Period
from flexloop.agents.dso.telemetry import Meters, Telemetry
from flexloop.agents.dso.tightening import RegionTightening
from flexloop.agents.held import Held
from flexloop.agents.messages import Draw, Offer, Setpoint
from flexloop.agents.offers import offer_of, ramps_of, shifted
from flexloop.agents.settings import DsoSettings
from flexloop.arrays import Complexes
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.tables import Net
from flexloop.grid.taps import Taps
from flexloop.grid.units import Capability
from flexloop.regions.delivery import deliver
from flexloop.regions.kernel import facets, plane
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.mv_solver import ACCURACY_MVA, Boundary, MvSolver, Point
from flexloop.regions.shadow_prices import own_limit_rows
from flexloop.regions.tracing import MAX_SPACING_PU, trace_region

NOISE_MVA = 0.05  # a smaller change in what devices do of their own accord is not worth a new decision
NARROWEST_BAND_PU, WIDEST_BAND_PU = 0.0002, 0.02
INNER_PER_PORT = (
    1.3  # the most that a voltage inside moves with the port's, tap ratio and constant-power loads included
)
_MW_PER_OWN_MVAR = 0.1  # what it is worth to spare the DERs some Q by a tap step
_CENTRED_SPACING_PU = 0.04  # of slices around the measured voltage, near which a dispatch mostly stays
_TRACKING_BAND_PU = 0.002


class RegionAggregator(Aggregator):
    """`net` must have its limits and flexibility filled in, and `model` is made from it.

    For a `risk` its regions have less Q. A setpoint is tracked in the interval in which it came; later the units hold.
    """

    OFFERS_A_STATE = False
    model: MvGrid

    def __init__(
        self,
        name: str,
        net: Net,
        model: MvGrid,
        fleet: Fleet | None,
        clock: Clock,
        settings: DsoSettings,
        risk: float | None = None,
    ) -> None:
        terminal = net.ext_grid[net.ext_grid.in_service].iloc[0]
        super().__init__(name, model, fleet, np.array([terminal.vm_pu], np.complex128))
        self._clock, self._settings, self._risk = clock, settings, risk
        self._hv_limits = float(net.bus.min_vm_pu[terminal.bus]), float(net.bus.max_vm_pu[terminal.bus])
        self._vm_pu = self._acting_vm_pu = float(terminal.vm_pu)  # as measured, and as the last order expects it
        self._solver: MvSolver
        self._point: Point  # on which it last acted
        self._has_delivered = self._is_under_way = False  # of the present setpoint, in the present circumstances
        self._offset = 0j  # what devices make the grid draw beyond the model
        self._model_error = 0j  # likewise its true impedances
        self._boundaries: list[Boundary] = []
        self._traced_units = np.empty(0, np.bool_)
        self._traced: Offer | None = None  # the model's region, until something changes
        self._offers_taps = bool(model.tap_changers) and settings.taps.mode == "offered"
        self._offered: OfferedTaps | None = None
        self._periods: dict[int, Period] = {}  # of the last outlook, by step

    def hear(self, ports: Complexes) -> None:
        self.ports = ports
        self._vm_pu = self._acting_vm_pu = ports.item().real
        self._is_under_way = self._has_delivered and bool(np.isfinite(self.model.units.ramp_mw_per_s).any())

    @property
    def acted_on(self) -> Complexes:
        return np.array([self._acting_vm_pu], np.complex128)

    @property
    def regulated(self) -> Taps:
        return self._offered.centre if self._offered else self.taps

    def renew(self, seen: Telemetry, *, is_new_interval: bool) -> None:
        if isinstance(self.model, CorrectedMvGrid):
            self.model.forget()
        self._boundaries, self._traced, self.owes_offer = [], None, True
        self._has_delivered = self._is_under_way = False
        if is_new_interval:
            self.is_tracking, self._model_error = False, 0j
        elif self._offers_taps:
            self.regulate(seen, self.taps)

    def regulate(self, seen: Telemetry, start: Taps) -> None:
        """Taps on offer stay while a setpoint stands, which may need them."""
        capability = self.scheduled(seen.units.capability)
        self.taps = self.model.settle(start, capability, self._vm_pu)[0]
        if self._offers_taps:
            self._offered = OfferedTaps(self.model, self.taps, capability)
            if _asks(self.setpoint):
                self.taps = start

    def adopt(self, setpoint: Setpoint | None, held: Held) -> None:
        self.setpoint, self.is_tracking = setpoint, _asks(setpoint)
        self._has_delivered = self._is_under_way = False
        self._acting_vm_pu = (setpoint and setpoint.vm_pu) or self._vm_pu
        if not self.is_tracking:
            self.taps = self.regulated
            held.release()

    def deliver(self, choices: Sequence[Capability], standing: Complexes) -> Complexes:
        for choice in choices:
            self._solver, self._offered = self.model.solver(self.taps, choice), self._offered_with(choice)
            self._point = self._track(standing) if self.is_tracking else self._keep(standing)
            if self._point.feasible:
                break
        self.keeps_limits, self._has_delivered = self._point.feasible, True
        return self._solver.injection(self._point.x)

    def _left_alone(self, capability: Capability) -> Complexes:
        solver = self.model.solver(self.regulated, capability).left_alone
        return solver.on_curves(solver.baseline, self._vm_pu)

    def _offered_with(self, capability: Capability) -> OfferedTaps | None:
        if self._offered and self._offered.capability is not capability:
            return OfferedTaps(self.model, self._offered.centre, capability)
        return self._offered

    def _keep(self, standing: Complexes) -> Point:
        """Where the units are to go without a setpoint to track: as near to `standing` as the limits allow."""
        vm_pu = self._acting_vm_pu
        if not self._offered:
            return self._solver.restore_feasibility(self._solver.variables(standing), vm_pu)

        def attempt(solver: MvSolver, _: Sequence[Boundary]) -> tuple[Point, float]:
            point = solver.restore_feasibility(solver.variables(standing), vm_pu)
            moved_mvar = float(np.abs((solver.injection(point.x) - standing).imag).sum())
            return point, solver.moved_mw(point.x, solver.variables(standing)) + _MW_PER_OWN_MVAR * moved_mvar

        return self._choose_taps(self._offered, attempt)

    def _track(self, standing: Complexes) -> Point:
        """Where the units are to go to meet the setpoint."""
        solver, setpoint, vm_pu = self._solver, self.setpoint, self._acting_vm_pu
        assert setpoint
        offset = self._offset + self._model_error
        p_mw = None if setpoint.p_mw is None else setpoint.p_mw - offset.real
        if setpoint.q_mvar is None:
            q_mvar = float(np.nan_to_num(solver.solve(solver.baseline, vm_pu).draw.imag))
        else:
            q_mvar = setpoint.q_mvar - offset.imag
        if self._is_under_way:  # the cheapest units change with the voltage, and those with ramps would never arrive
            return solver.adjust(solver.variables(standing), p_mw, q_mvar, vm_pu)
        if not self._offered:
            # The boundaries' variables fit only a solver with the same flexible units.
            fit = np.array_equal(self._traced_units, solver.capability.high != solver.capability.low)
            return deliver(solver, self._boundaries if fit else [], p_mw, q_mvar, vm_pu)

        def attempt(solver: MvSolver, boundaries: Sequence[Boundary]) -> tuple[Point, float]:
            point = deliver(solver, boundaries, p_mw, q_mvar, vm_pu)
            return point, solver.given_up_mw(point, p_mw, q_mvar)

        return self._choose_taps(self._offered, attempt)

    def _choose_taps(self, offered: OfferedTaps, attempt: Attempt) -> Point:
        self.taps, self._solver, point = offered.choose(self.taps, attempt)
        return point

    def own_need_mw(self, seen: Telemetry) -> float | None:
        if not _asks(self.setpoint):
            return None
        solver = self._on_its_own(seen)
        kept = solver.on_curves(solver.restore_feasibility(solver.baseline, self._vm_pu).x, self._vm_pu)
        return float(self.model.units.curtailed_mw(seen.units.capability, kept).sum())

    def _on_its_own(self, seen: Telemetry) -> MvSolver:
        return self.model.solver(self.regulated, self.scheduled(self.on_curves(seen.units.capability)))

    def limit_rows(self, seen: Telemetry) -> list[dict[str, Any]]:
        is_ordered = self.setpoint and self.setpoint.p_mw is not None
        if (
            is_ordered
            or not self._has_delivered
            or self._solver.moved_mw(self._point.x, self._solver.baseline) < ACCURACY_MVA
        ):
            return []
        return own_limit_rows(self._on_its_own(seen), self._vm_pu, self.model.units.names)

    def correct(self, meters: Meters) -> bool:
        assert isinstance(self.model, CorrectedMvGrid)
        solver, point = self._solver, self._point
        if not point.solved:
            return False
        again, error = (
            self.model.correct(solver.grid, solver.voltages(point), meters.magnitudes),
            meters.draw - point.draw,
        )
        miss = self._where_ordered(error - self._model_error, 0j) * self.is_tracking
        self._model_error, self._solver = error, self.model.solver(self.taps, solver.capability)
        self._point = self._solver.solve(point.x, point.vm_pu)
        return again or abs(miss) > 2 * ACCURACY_MVA

    def observe(self, seen: Telemetry) -> None:
        """The controller is offered the grid as its devices show it."""
        if (draw := seen.device_draw()) is not None:
            self._point = self._solver.solve(self._point.x, self._acting_vm_pu)
            self._learn_offset(draw - self._point.draw - self._model_error, is_one_device=seen.is_one_device)
        if self.owes_offer and seen.units.forecast:
            free = seen.free_draw(self.ports) + self._offset
            self.baseline = None if cmath.isnan(free) else Draw(p_mw=free.real, q_mvar=free.imag, vm_pu=self._vm_pu)

    def _learn_offset(self, gap: complex, *, is_one_device: bool) -> None:
        """What a setpoint dictates to a device that stands for the whole grid teaches nothing."""
        gap = self._where_ordered(self._offset, gap) if is_one_device else gap
        if not self.is_tracking and abs(gap - self._offset) > NOISE_MVA:
            self._offset, self.owes_offer = gap, True

    def device_offset(self) -> complex:
        return self._where_ordered(self._offset, 0j)

    def _where_ordered(self, ordered: complex, free: complex) -> complex:
        """P and Q each from the first if the setpoint gives it, or else from the second."""
        p_mw, q_mvar = (self.setpoint.p_mw, self.setpoint.q_mvar) if self.setpoint else (None, None)
        return complex((free if p_mw is None else ordered).real, (free if q_mvar is None else ordered).imag)

    def band_pu(self, *, starting: bool) -> float:
        headroom = -self._point.excess * VOLTAGE_TOLERANCE_PU / INNER_PER_PORT
        widest_pu = _TRACKING_BAND_PU if self.is_tracking or starting else WIDEST_BAND_PU
        return min(max(headroom, NARROWEST_BAND_PU), widest_pu)

    def offer(self, time_ms: int, seen: Telemetry) -> Offer:
        """With a forecast it rests on that, and tells how wrong it may be."""
        forecast = seen.units.forecast
        expected = self.scheduled(self.on_curves((forecast or seen.units).capability))
        self._traced = self._traced or self._trace(expected)
        self._offers, self.owes_offer = self._offers + 1, False
        head: dict[str, Any] = {"time_ms": time_ms, "sequence": self._offers}
        head["ramps"] = ramps_of(expected, self.model.units.ramp_mw_per_s)
        if self.fleet and (ahead := seen.units.trajectory(forecast)):
            maker = MultiPeriodOffer(self.model, self.fleet, ahead, self.taps, self._vm_pu)
            step = self._clock.step(time_ms)
            head["outlook"], periods = maker.outlook({k - step: one for k, one in self._periods.items()})
            self._periods = dict(enumerate(periods, step))
        offer = shifted(self._traced, self._offset + self._model_error).model_copy(update=head)
        if not forecast:
            return offer
        solver = partial(self.model.solver, self.regulated)
        tightening = RegionTightening(solver, self.model.units, expected, forecast.uncertainty)
        offer = offer.model_copy(update={"spreads": tightening.spreads(self._vm_pu)})
        return tightening.narrowed(offer, self._risk) if self._risk else offer

    def _trace(self, capability: Capability) -> Offer:
        low, high = self._hv_limits
        # Tracing meets ties, so noise in a voltage's last digits would give another outline.
        span, vm = self._settings.span_pu, round(self._vm_pu, 6)
        voltages = self._settings.vm_pu or [min(vm, high) - span, max(vm, low) + span]
        if offered := self._offered_with(capability):
            return offer_of(self.name, offered.region(voltages, vm))
        solver = self.model.solver(self.taps, capability)
        spacing_pu = MAX_SPACING_PU if self._settings.vm_pu else _CENTRED_SPACING_PU
        region, self._boundaries = trace_region(solver, voltages, vm, all_slices=True, spacing_pu=spacing_pu)
        self._traced_units = capability.high != capability.low
        return offer_of(self.name, region)

    def warm_up(self, capability: Capability, *, all_taps: bool) -> None:
        if all_taps:
            self.model.factorise_taps()
        solver = self.model.solver(self.taps, capability)
        solver.outline(solver.deliver(None, 0.0, self._vm_pu))
        plane.warm_up()
        facets.warm_up()

    def save(self) -> dict[str, Any]:
        return super().save() | {"offset": [self._offset.real, self._offset.imag], "periods": [*self._periods.items()]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._offset = complex(*state["offset"])
        self._periods = {step: Period.model_validate(one) for step, one in state["periods"]}


def _asks(setpoint: Setpoint | None) -> bool:
    return setpoint is not None and (setpoint.p_mw is not None or setpoint.q_mvar is not None)
