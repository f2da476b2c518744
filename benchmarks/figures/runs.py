"""Runs for figures that are no times, and their gap to the optimum."""

import tempfile
from pathlib import Path

import flexloop
from flexloop.audit.auditor import Auditor
from flexloop.cli import main


def measure(group):
    with tempfile.TemporaryDirectory() as folder:
        return group(Path(folder))


def run(folder, scenario, keys=None):
    overrides = {"record.report": False, "dsos.threads": 1} | (keys or {})
    return flexloop.run(scenario, tempfile.mkdtemp(dir=folder), overrides=overrides)


def command(*words):
    try:
        main([str(word) for word in words])
    except SystemExit as stop:
        if stop.code:
            raise RuntimeError(f"flexloop {words[0]} failed.") from stop


def violated(run, case="", first=0):
    """Intervals that ended with an HV or MV limit violated, or insecure."""
    steps = run.steps[first:]
    broken = steps[f"violated{case}"] | steps[f"insecure{case}"].eq(True) | (steps.dsos_violated * (not case) > 0)
    return f"{broken.sum():,} of {len(steps):,}"


def against_optimum(run, steps):
    """The curtailed MWh and the cost, each of the run and of the optimum."""
    outcomes = list(Auditor(run, optimum=True).outcomes(list(steps)))
    assert not any(one.disagreements or one.gap.left_out for one in outcomes)
    hours = run.scenario["time"]["interval_s"] / 3600
    return [
        [hours * sum(getattr(getattr(one.gap, whose), figure) for one in outcomes) for whose in ("run", "optimum")]
        for figure in ("curtailed_mw", "cost_per_h")
    ]


def above(ours, best):
    return f"{100 * (ours / best - 1):.1f} %"
