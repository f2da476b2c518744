"""What looking ahead costs in time, on the SimBench grid while a congestion comes into view."""

import tempfile

import flexloop

HORIZON = 16
# The run is twice as long as the intervals that count, so that each of those has the whole horizon before it.
MORNING = {"time.start": "2016-07-25T08:00:00", "time.steps": 2 * HORIZON, "record.report": False}


def interval_ms(scenario, horizon):
    with tempfile.TemporaryDirectory() as folder:
        run = flexloop.run(scenario, folder, overrides=MORNING | {"controller.horizon": horizon})
        return run.steps.wall_ms[1 : HORIZON + 1].median()


def measure():
    plain, blind, ahead = (
        interval_ms(*case) for case in (("simbench-day", 1), ("storage-day", 1), ("storage-day", HORIZON))
    )
    yield (
        f"Horizon of {HORIZON} against none, storage-day (at most)",
        ahead / blind,
        4,
        f"{ahead:.0f} ms against {blind:.0f} ms",
    )
    yield (
        "The same against simbench-day, which has no storage to move",
        ahead / plain,
        float("nan"),
        f"against {plain:.0f} ms",
    )
