"""DSOs in mosaik: one simulator, an entity for each."""

import os
import time as wall
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from flexloop.agents.messages import Exchange, Message, Offer, Setpoint, Terminal
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings, DsoSettings, Event, Response
from flexloop.grid.security import Security
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.physical.links import Links
from flexloop.simulators.adapter import Adapter, Inputs, feed, received
from flexloop.simulators.params import as_forecasts, as_net, as_profiles, as_settings, as_terminals
from flexloop.simulators.site import Site
from flexloop.simulators.sites import SitePlan

_READINGS = {"P[MW]": "p_mw", "Q[MVar]": "q_mvar", "Vm[pu]": "vm_pu"}


class DsoSimulator(Adapter):
    """Model `Dso(name, net, profiles=None, settings=None, response=None, events=(), devices=(), prices=None)`.

    Further options are `errors` and `forecast`, as those tables of a scenario, `forecasts`, which are like profiles,
    and `risk`, as `controller.risk`. One in the middle of a cascade has the `terminals` of the DSOs below it, and
    takes `links` and `max_region_age_s` as the controller does. With `security`, it keeps its transformers N-1 secure.
    """

    MODEL = "Dso"
    PARAMS = (
        "name",
        "net",
        "profiles",
        "settings",
        "response",
        "events",
        "devices",
        "prices",
        "errors",
        "forecast",
        "forecasts",
        "risk",
        "terminals",
        "links",
        "max_region_age_s",
        "security",
    )
    INPUTS = ("inbox", "overrides", "measured", "requests")
    OUTPUTS = ("offers", "exchanges", "commands", "terminals", "setpoints")
    READINGS = tuple(_READINGS)

    def __init__(self) -> None:
        super().__init__()
        self._sites: dict[str, Site] = {}
        self._above: dict[str, str] = {}  # by the name of each DSO below, that of the one that it hangs on
        self._unread: set[str] = set()  # settled in this step
        self._pool: ThreadPoolExecutor | None = None

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        name, settings = params["name"], as_settings(DsoSettings, params.get("settings"))
        entity, net = self._entity(num, name), as_net(params["net"])
        plan = SitePlan(
            name=name,
            net=net,
            clock=self._clock,
            profiles=as_profiles(params.get("profiles")),
            settings=settings,
            response=as_settings(Response, params.get("response")),
            prices=as_settings(Prices, params.get("prices")),
            events=[as_settings(Event, event) for event in params.get("events", ())],
            devices=params.get("devices", ()),
            errors=as_settings(Errors, params.get("errors")),
            forecasts=as_forecasts(params),
            controller=as_settings(ControllerSettings, {key: params.get(key) for key in ("risk", "max_region_age_s")}),
            below=as_terminals(params.get("terminals", {}), net),
            links=as_settings(Links, params.get("links")),
            security=as_settings(Security, params["security"]) if params.get("security") else None,
        )
        self._sites[name] = plan.build(all_taps=self._realtime)
        self._above |= dict.fromkeys(plan.below, name)
        self._pool = self._pool or ThreadPoolExecutor(settings.threads or _cores(), "flexloop-dso")
        return entity

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int | None:
        now = self._begin(time)
        for message in (message for eid in inputs for message in received(inputs, eid)):
            if site := self._addressee(message):
                site.receive(message, now)
        for name, site in self._sites.items():
            if name in inputs:
                feed(site.area, inputs, name)
            if site.is_due(now):
                self._step_site(site, now)
        if self._pool and (due := [site for site in self._sites.values() if site.owes_offer]):
            started = wall.perf_counter()
            for offer in self._pool.map(lambda site: site.offer(now), due):
                self._send(offer.dso, "offers", [offer])
            self._record("costs", [{"regions_ms": 1000 * (wall.perf_counter() - started)}])
        return self._tick(min((site.next_ms for site in self._sites.values()), default=None))

    def _addressee(self, message: Message) -> Site | None:
        """By the name in the message, whichever entity's input has brought it."""
        if isinstance(message, Setpoint | Terminal):
            return self._sites.get(message.dso)
        return self._sites.get(self._above.get(message.dso, "")) if isinstance(message, Offer | Exchange) else None

    def _step_site(self, site: Site, now: int) -> None:
        out = site.step(now)
        self._send(site.name, "exchanges", [out.exchange])
        self._send(site.name, "commands", [out.commands])
        self._send(site.name, "terminals", out.terminals)
        self._send(site.name, "setpoints", out.setpoints)
        if out.has_settled and not out.exchange:
            self._unread.add(site.name)

    def get_data(self, outputs: dict[str, list[str]]) -> Any:
        """A reading takes a power flow, so it is made only for someone who asks."""
        for name in [name for name in self._unread if not _READINGS.keys().isdisjoint(outputs.get(name, ()))]:
            state = self._sites[name].area.reading()
            self._readings[name] = {attr: state.get(column) for attr, column in _READINGS.items()}
        self._unread.clear()
        return super().get_data(outputs)

    def _record_final(self, end_ms: int) -> None:
        self._record("limits", [row for site in self._sites.values() for row in site.limit_rows()])
        self._record("dsos", [site.close(end_ms) for site in self._sites.values()])

    def save(self) -> Any:
        return {name: site.save() for name, site in self._sites.items()}

    def restore(self, state: Any) -> None:
        for name, site in self._sites.items():
            site.restore(state[name])

    def finalize(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
