"""The simulators in a user's own world, and the faults of mosaik 3.6.0 that flexloop works round."""

import asyncio
import re
import runpy

import mosaik
import mosaik_api_v3
import numpy as np
import pytest
from mosaik.progress import Progress

from flexloop.simulators.mosaik_360 import mend_scheduler
from tests.support.grids import solve
from tests.support.paths import EXAMPLES

pytestmark = pytest.mark.mosaik
EXAMPLE = EXAMPLES / "own_world.py"


def test_example_world_clears_the_undervoltage(capsys):
    example = runpy.run_path(str(EXAMPLE), run_name="__main__")
    p_mw, _, vm_pu = np.array(re.findall(r"=(\S+)", capsys.readouterr().out), float).reshape(3, 3).T
    assert solve(example["build_grid"]()).res_bus.vm_pu[0] < 0.935
    assert vm_pu.min() >= 0.939  # more Q than that saves losses
    np.testing.assert_allclose(np.diff(p_mw), -1, atol=0.25)  # 1 MW more wind, less what the losses take


class Relay(mosaik_api_v3.Simulator):
    """Passes a count on while it is under 3. The first starts one at every time; a slow one awaits in its step."""

    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["in", "out"], "trigger": ["in"], "non-persistent": ["out"]}
        super().__init__({"type": "hybrid", "models": {"Relay": model}})

    def init(self, sid, time_resolution, seen, first=False, slow=False):
        self.seen, self.first, self.slow = seen, first, slow
        return self.meta

    def create(self, num, model):
        return [{"eid": "relay", "type": model}]

    def step(self, time, inputs, max_advance):
        if self.slow:
            yield asyncio.sleep(0.002)
        self.count = max(inputs["relay"]["in"].values()) + self.first if inputs else 0 if self.first else 3
        self.seen.append((time, self.count))
        return time + 1 if self.first else None

    def get_data(self, outputs):
        return {"relay": {"out": self.count}} if self.count < 3 else {}


def run_ring(until, slow):
    """Three relays in a same-time loop beside a fourth simulator. Returns what the last saw."""
    mend_scheduler()
    seen = []
    with mosaik.World(
        {"Relay": {"python": f"{__name__}:Relay"}}, skip_greetings=True, configure_logging=False
    ) as world:
        with world.group():
            a = world.start("Relay", seen=[], first=True).Relay()
            b = world.start("Relay", seen=[], slow=slow).Relay()
            c = world.start("Relay", seen=seen).Relay()
        world.start("Relay", seen=[], first=True, slow=slow).Relay()
        world.connect(a, b, ("out", "in"))
        world.connect(b, c, ("out", "in"))
        world.connect(c, a, ("out", "in"), weak=True)
        world.run(until=until, print_progress=False)
    return seen


def test_loop_with_an_awaiting_member_runs_in_order():
    assert run_ring(5, slow=True) == [(time, count) for time in range(5) for count in range(3)]


def test_cancelled_waits_do_not_pile_up(monkeypatch):
    """Each one is scanned at every step, so their number decides whether run time is linear."""
    mend_scheduler()
    original, waiting = Progress.set, []
    monkeypatch.setattr(Progress, "set", lambda self, time: (waiting.append(len(self._futures)), original(self, time)))
    run_ring(200, slow=False)
    assert 0 < max(waiting) < 20
