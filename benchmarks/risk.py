"""python -m benchmarks.risk [small] [simbench] [--steps N] [--jobs N] [--out DIR]

Does `controller.risk` keep its word, and what does it save against a fixed margin that is as safe? Every run has one
dispatch an interval. Its errors are new in each interval, so that the counts of violated intervals are binomial.
On SimBench it repeats simbench-day with other seeds.

It fails if a risk does not keep its word. The saving is a measurement and no promise: the fixed margins are chosen
with hindsight, from the very errors that they are then tried on.
"""

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import binom

import flexloop
from flexloop.results.replay import Replay

RISKS = (0.2, 0.05, 0.01)
LEVEL = 0.025  # a count that is less likely than this, to either side, is no sampling error
DAY = 96
GRIDS = {"small": "Small", "simbench": "SimBench"}
HEAD = "Grid", "Margin", "Violated", "Where limits bind", "Curtailed MWh", "With a fixed margin as safe", "Risk kept"
COMMON = {
    "controller.max_iterations": 1,
    "forecast.sgens": 0.08,
    "forecast.loads": 0.05,
    "forecast.correlation_s": 0,
    "record.regions_every": 0,
    "record.report": False,
    "dsos.threads": 1,
}


def small_grid():
    """A double line from the slack to a row of three buses. Each has a wind park, and two have a DSO with PV."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 4, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_lines(net, [0, 0, 1, 2], [1, 1, 2, 3], [30, 30, 15, 15], "243-AL1/39-ST1A 110.0")
    net.line["max_i_ka"] = [0.17, 0.17, 0.3, 0.2]
    pp.create_sgens(net, buses[1:], 40.0, sn_mva=40.0, type="wind")
    pp.create_load(net, 1, 15.0, 3.0)
    for terminal in buses[1:3]:
        mv = pp.create_buses(net, 4, 20, min_vm_pu=0.95, max_vm_pu=1.05)
        pp.create_transformer(net, terminal, mv[0], "25 MVA 110/20 kV", tap_pos=0)
        pp.create_lines(net, mv[:-1], mv[1:], 1.0, "NA2XS2Y 1x240 RM/25 12/20 kV")
        pp.create_loads(net, mv[1:], 1.5, 0.4)
        pp.create_sgens(net, mv[1:], 5.0, sn_mva=5.0, type="PV")
    return net


def small_scenario(folder, steps):
    """Days of changing, mostly strong wind."""
    times, day = pd.date_range("2026-06-01", periods=steps, freq="15min"), np.arange(steps) / 96 * 2 * np.pi
    weather = lfilter([np.sqrt(1 - 0.97**2)], [1, -0.97], np.random.default_rng(1).standard_normal(steps))
    factors = {"wind": 0.5 + 0.45 * np.tanh(0.8 + 0.5 * weather), "sun": 0.9 * np.maximum(-np.cos(day), 0).round(6)}
    pd.DataFrame(factors | {"demand": 0.7 - 0.2 * np.cos(day)}, times).to_csv(folder / "days.csv", index_label="time")
    pp.to_json(small_grid(), str(folder / "grid.json"))
    (folder / "small.toml").write_text(
        '[grid]\nfile = "grid.json"\n'
        '[profiles]\nfile = "days.csv"\nloads = "demand"\ntype = { wind = "wind", PV = "sun" }\n'
        "[prices]\nlosses_per_mwh = 0\n"  # so that the least cost is the least curtailment, which is what is compared
    )
    return folder / "small.toml"


def run(scenario, folder, spans, keys):
    """The folders of one run for each span. One that is there already is not made again."""
    name = ",".join(f"{key}={value}" for key, value in keys.items()) or "no margin"
    overrides = COMMON | {f"controller.{key}": value for key, value in keys.items()}
    return [
        flexloop.run(scenario, folder / name / str(k), overrides=overrides | span, resume=True).path
        for k, span in enumerate(spans)
    ]


def figures(paths):
    """Limits bind where the true grid would break them without control."""
    steps = pd.concat(flexloop.Run(path).steps for path in paths)
    binds = steps.violated_uncontrolled
    return {
        "steps": len(steps),
        "violated": int(steps.violated.sum()),
        "binding": int(binds.sum()),
        "violated_binding": int(steps.violated[binds].sum()),
        "mwh": steps.curtailed_mwh.sum(),
    }


def keeps_its_word(found, risk):
    """No more violated intervals than the risk, and no fewer than a third of it where limits bind."""
    too_many = binom.sf(found["violated"] - 1, found["steps"], risk) < LEVEL
    return not too_many and binom.cdf(found["violated_binding"], found["binding"], risk / 3) >= LEVEL


def fixed_margin(paths, share):
    """The margins that would have left this share of the runs' intervals violated, with one chance for each kind."""
    table, net = pd.concat(flexloop.Run(path).table("grid") for path in paths), Replay(flexloop.Run(paths[0])).parts.tso
    vm_pu, loading = (np.array(table[name].tolist(), float) for name in ("vm_pu", "loading_percent"))
    limit = np.concatenate([net[name].max_loading_percent for name in ("line", "trafo", "trafo3w")])
    voltage = np.fmax(vm_pu - net.bus.max_vm_pu.to_numpy(), net.bus.min_vm_pu.to_numpy() - vm_pu)
    excess = np.array([np.nanmax(loading - limit, axis=1) - 0.5, np.nanmax(voltage, axis=1) - 0.001])
    for margins in np.maximum(np.sort(excess), 0).T:
        if (excess > margins[:, None]).any(axis=0).mean() <= share:
            break
    return {"margin_percent": round(float(margins[0]), 1), "margin_pu": round(float(margins[1]), 4)}


def as_safe_mwh(fixed, violated):
    """Between the runs with fixed margins, by the logarithm of the count. Beyond them, the safest one's."""
    counts, mwh = np.array(sorted((one["violated"], one["mwh"]) for one in fixed)).T
    return float(np.interp(np.log1p(violated), np.log1p(counts), mwh))


def compare(name, work, pool):
    plain, *hedged = pool.map(work, [{}, *({"risk": risk} for risk in RISKS)])
    found = [figures(paths) for paths in hedged]
    shares = np.array([one["violated"] / one["steps"] for one in found]) * [1, 1, 0.5]  # so that one is safer than all
    margins = unique(fixed_margin(plain, share) for share in shares)
    fixed = [figures(paths) for paths in (plain, *pool.map(work, margins))]
    labels = ["None", *map(margin_label, margins)]
    for label, one in zip(labels, fixed, strict=True):
        yield name, label, *row(one), "", ""
    for risk, one in zip(RISKS, found, strict=True):
        other, kept = as_safe_mwh(fixed, one["violated"]), keeps_its_word(one, risk)
        bound = "over " * (one["violated"] < min(run["violated"] for run in fixed))
        yield name, f"Risk {100 * risk:g} %", *row(one), f"{bound}{other:,.0f}", "yes" if kept else "NO"


def margin_label(one):
    return f"{one['margin_percent']} %" + (f", {one['margin_pu']} pu" if one["margin_pu"] else "")


def unique(margins):
    return list({tuple(one.values()): one for one in margins}.values())


def row(one):
    return (
        f"{one['violated']:,} of {one['steps']:,}",
        f"{one['violated_binding']:,} of {one['binding']:,}",
        f"{one['mwh']:,.0f}",
    )


def rows(out, grids=GRIDS, steps=1000, jobs=2):
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        for name in grids:
            (folder := out / name).mkdir(parents=True, exist_ok=True)
            scenario = small_scenario(folder, steps) if name == "small" else "simbench-day"
            days = [{"forecast.seed": seed} for seed in range(-(-steps // DAY))]
            spans = [{"time.steps": steps}] if name == "small" else days
            yield from compare(GRIDS[name], partial(run, scenario, folder, spans), pool)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", help="small or simbench; default: both")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side")
    parser.add_argument("--out", type=Path, help="keeps the runs, and goes on with those that are there")
    given = parser.parse_args()
    if set(given.grids) - set(GRIDS):
        parser.error("the grids are small and simbench")
    print("|", " | ".join(HEAD), "|\n" + "|---" * len(HEAD) + "|")
    sound = True
    with tempfile.TemporaryDirectory() as scratch:
        for cells in rows(given.out or Path(scratch), given.grids or GRIDS, given.steps, given.jobs):
            print("|", " | ".join(cells), "|", flush=True)
            sound &= cells[-1] != "NO"
    return not sound


if __name__ == "__main__":
    sys.exit(main())
