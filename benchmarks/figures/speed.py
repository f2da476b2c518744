"""Times and memory. They need an idle machine."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import flexloop
from benchmarks import regions, security
from benchmarks.figures.pages import table
from benchmarks.figures.runs import violated
from benchmarks.grids import mv_grid
from benchmarks.memory import peak_mb
from benchmarks.risk import small_scenario
from benchmarks.workloads import FROM_NOON, PAPER, SECURE, region_ms
from flexloop.audit.auditor import Auditor
from flexloop.audit.sampling import sample

REAL_TIME_S = 300
DAYS = {
    "`simbench-day`": ("simbench-day", {}),
    "The same with free losses, rectangles and fixed taps": ("simbench-day", PAPER),
    **{f"`{name}-day`": (f"{name}-day", {}) for name in ("cascade", "secure", "curative", "storage", "transmission")},
}
HEAD = ["Run", "Time", "Median interval", "Longest after the first", "Peak memory", "Run folder"]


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
    ms = region_ms(net := mv_grid(regions.GRIDS["rural"]))
    times, _, share = regions.against_ipopt(net, ms)
    outages, plan = security.against_peers(flexloop.run("simbench-day", folder, overrides=security.CONGESTED | SECURE))
    rows = [
        (f"A region of a rural MV grid, in {ms:.0f} ms", f"IPOPT, which finds {1 / share:.0%} of the area", times),
        ("The power flows after all outages of `simbench-day`", "pandapower's contingency analysis", outages[1]),
        ("A secure plan for that grid", "One central IPOPT solve, given the outages that bind", plan[1]),
    ]
    return {"peers": table(["Work", "Peer", "Times as fast"], [(*words, f"{times:,.0f}") for *words, times in rows])}


def _cost(run, seconds, mb):
    wall_s = run.steps.wall_ms / 1000
    size_mb = sum(file.stat().st_size for file in run.path.rglob("*") if file.is_file()) / 1e6
    time_taken = f"{seconds:.0f} s" if seconds < 200 else f"{seconds / 60:.0f} min"
    return time_taken, f"{wall_s.median():.2f} s", f"{wall_s[1:].max():.2f} s", f"{mb:,.0f} MB", f"{size_mb:,.0f} MB"


def days(folder):
    rows = [(name, *_cost(*timed(one, folder / str(k), keys))) for k, (name, (one, keys)) in enumerate(DAYS.items())]
    return {"days": table(HEAD, rows), "day-time": f"{rows[0][1]} and {rows[0][4]}"}


def _long(run, seconds, mb, audited):
    outcomes = list(Auditor(run).outcomes(sample(run.steps, audited)))
    agreed = sum(not one.disagreements for one in outcomes)
    total, median, longest, memory, size = _cost(run, seconds, mb)
    return (
        f"It takes {total}: {median} for the median interval, and at most {longest} after the first. "
        f"It needs {memory} of memory, and its folder has {size}. "
        f"{run.summary['steps_violated']:,} of {len(run.steps):,} intervals end violated, against "
        f"{run.summary['steps_violated_uncontrolled']:,} without control, and {run.summary['curtailed_mwh']:,.0f} MWh "
        f"are curtailed. pandapower agrees in {agreed} of the {len(outcomes)} intervals that were audited"
    )


def national(folder):
    run, seconds, mb = timed("national-day", folder)
    return {
        "national": _long(run, seconds, mb, 12),
        "national-result": f"{violated(run)} intervals violated",
        "national-price": f"{run.steps.wall_ms.median() / 1000:.1f} s for an interval, and {mb:,.0f} MB",
    }


def national_secure(folder):
    run, seconds, mb = timed("national-day", folder, {"grid.boundary_kv": [150, 60]} | SECURE)
    steps = run.steps
    return {
        "national-secure": f"{_long(run, seconds, mb, 1)}. Of {steps.outages_tried.max():,} outages, between "
        f"{steps.outages_insecure.min()} and {steps.outages_insecure.max()} stay insecure in an interval"
    }


def year(folder):
    keys = {"time.start": "2016-01-01T00:00:00", "time.steps": 366 * 96}
    return {"year": _long(*timed("simbench-day", folder, keys), 300)}


def realtime(folder):
    devices = [{"element": name, "emulate": True} for name in ("sgen.0", "sgen.3")]
    cases = {
        "Small grid with two emulated devices": (small_scenario(folder, 96), 0.1, {"hardware": devices}),
        "`simbench-day` from noon": ("simbench-day", 1.0, FROM_NOON),
    }
    rows = []
    for name, (scenario, interval_s, keys) in cases.items():
        pace = {"time.interval_s": interval_s, "time.steps": round(REAL_TIME_S / interval_s), "realtime.speed": 1}
        run = timed(scenario, folder / str(interval_s), keys | pace | {"record.report": False})[0]
        work = run.summary["timings"]["wall_ms"]
        missed = f"{run.summary['deadline_misses']:,} of {len(run.steps):,}"
        rows.append((name, f"{interval_s} s", *(f"{work[key]:.0f} ms" for key in work), missed))
    return {"realtime": table(["Grid", "Interval", "Work: median", "p99", "Maximum", "Deadlines missed"], rows)}
