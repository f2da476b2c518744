"""A wind park that follows its setpoint with a first-order lag.

flexloop run latency --extend examples/lag.py
"""

import math

import mosaik_api_v3

SIMULATORS = {"Lag": {"python": f"{__name__}:Lag"}}


class Lag(mosaik_api_v3.Simulator):
    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["setpoint", "power"]}
        super().__init__({"type": "time-based", "models": {"Park": model}})

    def init(self, sid, time_resolution, tau_s):
        self.kept, self.power, self.setpoint = math.exp(-time_resolution / tau_s), None, None
        return self.meta

    def create(self, num, model):
        return [{"eid": "park", "type": model}]

    def step(self, time, inputs, max_advance):
        (setpoint,) = inputs["park"]["setpoint"].values()
        self.power = setpoint if self.power is None else self.setpoint + self.kept * (self.power - self.setpoint)
        self.setpoint = setpoint
        return time + 1

    def get_data(self, outputs):
        return {"park": {"power": self.power}}


def extend(world, entities, tau_s=0.5, unit="sgen.87"):
    park = world.start("Lag", time_resolution=0.05, tau_s=tau_s).Park()
    world.connect(entities[unit], park, ("P_set[MW]", "setpoint"))
    world.connect(park, entities[unit], ("power", "P_measured[MW]"), weak=True)
