"""Times and memory. They need an idle machine."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import flexloop
from benchmarks import __main__ as bench
from benchmarks.figures.pages import table
from benchmarks.figures.runs import violated
from benchmarks.memory import peak_mb
from benchmarks.noon import FROM_NOON, t_ms
from benchmarks.risk import small_scenario
from flexloop.audit.auditor import Auditor
from flexloop.audit.sampling import sample

REAL_TIME_S = 600


def _run(scenario, folder, keys):
    started = time.perf_counter()
    flexloop.run(scenario, folder, overrides=keys)
    return time.perf_counter() - started, peak_mb()


def timed(scenario, folder, keys=None):
    """The run, its seconds without the imports, and its peak memory in MB. The process is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        seconds, mb = pool.submit(_run, scenario, folder, keys).result()
    return flexloop.Run(folder), seconds, mb


def peers(folder):
    rows = [(label.removesuffix(", at most"), ratio, detail) for label, ratio, _, detail in bench.rows(bench.PARTS)]
    return {"peers": table(["Measure", "Ratio", "Detail"], rows)}


def main_job(folder):
    _, seconds, mb = timed("simbench-day", folder)
    return {"day-time": f"{seconds:.0f} s and {mb:,.0f} MB"}


def _long(name, run, seconds, mb, audited):
    outcomes = list(Auditor(run).outcomes(sample(run.steps, audited)))
    summary, wall_ms = run.summary, run.steps.wall_ms
    size_mb = sum(file.stat().st_size for file in run.path.rglob("*") if file.is_file()) / 1e6
    rows = [
        ("Intervals violated", f"{violated(run)}, against {violated(run, '_uncontrolled')} without control"),
        (
            "Curtailed, and gens redispatched",
            f"{summary['curtailed_mwh']:,.0f} and {summary['redispatch_mwh']:,.0f} MWh",
        ),
        (
            "Audit",
            f"pandapower agrees in {sum(not one.disagreements for one in outcomes)} of {len(outcomes)} intervals",
        ),
        ("Time", f"{seconds / 60:.1f} minutes on {os.cpu_count()} cores, with T at {t_ms() / 1000:.2f} s"),
        ("An interval", f"{wall_ms.median():,.0f} ms at the median, and {wall_ms.max():,.0f} ms at most"),
        ("Peak memory, and the run folder", f"{mb:,.0f} MB and {size_mb:,.0f} MB"),
    ]
    return {name: table(["Measure", "Figure"], rows)}


def national(folder):
    run, seconds, mb = timed("national-day", folder)
    return _long("national", run, seconds, mb, 12) | {
        "national-result": f"{violated(run)} intervals violated",
        "national-price": f"{run.steps.wall_ms.median() / 1000:.1f} s for an interval, and {mb:,.0f} MB",
    }


def year(folder):
    keys = {"time.start": "2016-01-01T00:00:00", "time.steps": 366 * 96}
    return _long("year", *timed("simbench-day", folder, keys), 300)


def realtime(folder):
    devices = [{"element": name, "emulate": True} for name in ("sgen.0", "sgen.3")]
    cases = {
        "Small grid with two emulated devices": (small_scenario(folder, 96), 0.1, {"hardware": devices}),
        "`simbench-day` from noon": ("simbench-day", 0.25, FROM_NOON),
    }
    rows = []
    for name, (scenario, interval_s, keys) in cases.items():
        pace = {"time.interval_s": interval_s, "time.steps": round(REAL_TIME_S / interval_s), "realtime.speed": 1}
        run = timed(scenario, folder / str(interval_s), keys | pace | {"record.report": False})[0]
        work = run.summary["timings"]["wall_ms"]
        missed = f"{run.summary['deadline_misses']:,} of {len(run.steps):,}"
        rows.append(
            (name, f"{interval_s} s", *(f"{work[key]:.0f} ms" for key in work), missed, f"{t_ms() / 1000:.2f} s")
        )
    return {"realtime": table(["Grid", "Interval", "Work: median", "p99", "Maximum", "Deadlines missed", "T"], rows)}
