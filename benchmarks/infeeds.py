"""How near DSOs with several infeeds come to the optimum. docs/infeeds.md has the figures.

`python -m benchmarks.infeeds clusters` takes a minute, and `python -m benchmarks.infeeds day` five.
"""

import sys
import tempfile
from pathlib import Path

import pandapower as pp
import simbench

import flexloop
from flexloop.audit.auditor import Auditor

GRID = '[grid]\nfile = "grid.json"\nboundary_kv = 150\nseveral_infeeds = "flexible"\n[record]\nreport = false\n'


def behind_ehv():
    """SimBench's mixed HV grid in full wind. Each of its three infeeds hangs on a line, and the first is too weak."""
    net = simbench.get_simbench_net("1-HV-mixed--1-no_sw")
    del net["profiles"]
    net.load["scaling"], infeeds = 0.3, net.ext_grid.bus.tolist()
    net.ext_grid = net.ext_grid.iloc[:0]
    pp.create_ext_grid(net, slack := pp.create_bus(net, 380), vm_pu=1.04)
    for k, bus in enumerate(infeeds):
        above = bus if net.bus.vn_kv[bus] == 380 else pp.create_bus(net, 380)
        pp.create_line_from_parameters(net, slack, above, 50 + 30 * k, 0.03, 0.26, 6, 2.0 if k else 0.3)
        if above != bus:
            pp.create_transformer_from_parameters(net, above, bus, 800, 380, 220, 0.2, 16, 0, 0)
    return net


def clusters(folder):
    pp.to_json(behind_ehv(), str(folder / "grid.json"))
    (folder / "scenario.toml").write_text(GRID)
    print("| Clusters | Cost over the optimum | Dispatches |\n|---|---|---|")
    for count in (1, 4, 8, 16, 32):
        run = flexloop.run(folder / "scenario.toml", folder / str(count), overrides={"dsos.clusters": count})
        (gap,) = (one.gap for one in Auditor(run, optimum=True).outcomes([0]))
        found = gap.left_out or f"{100 * (gap.run.cost_per_h / gap.optimum.cost_per_h - 1):.1f} %"
        print(f"| {count} | {found} | {run.steps.iterations[0]} |", flush=True)


def day(folder):
    """The DSOs' losses are priced too, as they are where their grids are the TSO's."""
    print("| Run | Violated | Curtailed MWh | Redispatch MWh | Losses MWh | Cost |\n" + "|---" * 6 + "|")
    for name, boundary_kv in (("Two DSOs", 150), ("All in the TSO's hands", 60)):
        run = flexloop.run("transmission-day", folder / str(boundary_kv), overrides={"grid.boundary_kv": boundary_kv})
        summary, violated = run.summary, int((run.steps.breach_s > 0).sum())
        cost = summary["cost"] + run.scenario["prices"]["losses_per_mwh"] * run.table("dsos").losses_mwh.sum()
        figures = (summary["curtailed_mwh"], summary["redispatch_mwh"], summary["losses_mwh"], cost)
        print(
            f"| {name} | {violated} of {summary['steps']} |",
            " | ".join(f"{one:,.0f}" for one in figures),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"clusters": clusters, "day": day}[sys.argv[1]](Path(scratch))
