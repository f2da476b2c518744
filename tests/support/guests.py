"""Other people's mosaik simulators, and runs that they join."""

import asyncio
import os

import mosaik_api_v3
import pandas as pd

import flexloop

START = "2026-03-01 00:00:00"
SIMULATORS = {
    "CSV": {"python": "mosaik_csv:CSV"},
    "PV": {"python": "mosaik_components.pv.pvsimulator:PVSimulator"},
    "Battery": {"python": "mosaik_components.battery:Simulator"},
    "Pandapower": {"python": "mosaik_components.pandapower:Simulator"},
    "Function": {"python": "tests.support.guests:Function"},
    "Button": {"python": "tests.support.guests:Button"},
    "Apart": {"cmd": "%(python)s -m tests.support.guests %(addr)s"},
}


class Function(mosaik_api_v3.Simulator):
    """Its outputs `p` and `q` are what `work(time, inputs)` gives. With a `step` it is time-based, or else woken."""

    def __init__(self):
        model = {"public": True, "params": [], "any_inputs": True, "attrs": ["p", "q"]}
        super().__init__({"type": "event-based", "models": {"Model": model}})

    def init(self, sid, time_resolution, work=None, step=None, fault=None):
        self._work, self._step, self._fault = work or (lambda *_: (30.0, 0.0)), step, fault
        return self.meta | ({"type": "time-based"} if step else {})

    def create(self, num, model):
        return [{"eid": "model", "type": model}]

    def step(self, time, inputs, max_advance):
        if time and self._fault:
            {"die": lambda: os._exit(1), "raise": lambda: 1 / 0, "hang": lambda: os.read(os.pipe()[0], 1)}[
                self._fault
            ]()
        self._outputs = self._work(time, {attr: sum(by.values()) for attr, by in inputs.get("model", {}).items()})
        return time + self._step if self._step else None

    def get_data(self, outputs):
        return {"model": dict(zip("pq", self._outputs, strict=True))}


class Button(mosaik_api_v3.Simulator):
    """It gives 10 MW, and 25 MW from its event at 3 s. It sets that within its first step, or else after it."""

    def __init__(self):
        super().__init__({"type": "event-based", "models": {"Model": {"public": True, "params": [], "attrs": ["p"]}}})

    def init(self, sid, time_resolution, from_outside):
        self.meta["set_events"] = from_outside
        return self.meta

    def create(self, num, model):
        return [{"eid": "model", "type": model}]

    def step(self, time, inputs, max_advance):
        self._p_mw = 25.0 if time else 10.0
        if not time and self.meta["set_events"]:
            self._pressing = asyncio.create_task(self.mosaik.set_event(3))
        elif not time:
            yield self.mosaik.set_event(3)

    def get_data(self, outputs):
        return {"model": {"p": self._p_mw}}


def extended(scenario, out, extend, **overrides):
    return flexloop.run(
        scenario, out, overrides={"record.report": False} | overrides, simulators=SIMULATORS, extend=extend
    )


def from_csv(world, folder, spacing="15min", **columns):
    frame = pd.DataFrame(columns)
    frame.set_index(pd.date_range(START, periods=len(frame), freq=spacing, name="Date")).to_csv(folder / "data.csv")
    return world.start("CSV", sim_start=START, datafile=str(folder / "data.csv")).Data()


def log_of(world, wanted, **params):
    """Connects a reader to attributes of entities. Returns what it sees, by the time of each of its steps."""
    seen = []
    reader = world.start("Function", work=lambda time, inputs: seen.append((time, inputs)) or (0, 0), **params).Model()
    for entity, attr in wanted:
        world.connect(entity, reader, (attr, f"{entity.eid} {attr}"))
    return seen


def stand_in(world, unit, power, *, with_q=True, **params):
    """Has a simulator be a unit. `power` is a function of its voltage and its setpoints."""
    model = world.start("Function", work=lambda _, given: power(given["vm"], given["p"], given["q"]), **params).Model()
    world.connect(unit, model, ("Vm[pu]", "vm"), ("P_set[MW]", "p"), ("Q_set[MVar]", "q"))
    world.connect(model, unit, ("p", "P_measured[MW]"), *[("q", "Q_measured[MVar]")] * with_q, weak=True)


if __name__ == "__main__":
    mosaik_api_v3.start_simulation(Function())
