"""How near DSOs with several infeeds, or with operators below them, come to the optimum."""

import pandapower as pp
import simbench

from benchmarks.figures.pages import table
from benchmarks.figures.runs import above, against_optimum, run, violated

GRID = '[grid]\nfile = "grid.json"\nboundary_kv = 150\n'


def behind_ehv(code="1-HV-mixed--1-no_sw"):
    """SimBench's mixed HV grid in full wind. Each of its three infeeds hangs on a line, and the first is too weak."""
    net = simbench.get_simbench_net(code)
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
    (scenario := folder / "scenario.toml").write_text(GRID)
    runs = {count: run(folder, scenario, {"dsos.clusters": count}) for count in (1, 4, 8, 16, 32)}
    gaps = [above(*against_optimum(one, [0])[1]) for one in runs.values()]
    return {"clusters": table(["Clusters", *runs], [("Cost above the optimum", *gaps)])}


def cascade(folder):
    """With two levels the EHV/HV taps are the TSO's. At this price it leaves them to their regulators too."""
    rows, slow = [], {"links.delay_s": 2, "time.start": "2016-07-25T08:00:00", "time.steps": 16}
    for levels, name, keys in ((2, "simbench-day", {"prices.tap_move": 1e6}), (3, "cascade-day", {})):
        one, delayed = run(folder, name, keys), run(folder, name, keys | slow)
        figures = f"{one.summary['cost']:,.0f}", above(*against_optimum(one, range(0, 96, 4))[1])
        rows.append((levels, violated(one), *figures, f"{delayed.summary['breach_s']:,.0f} s"))
    head = [
        "Levels",
        "Violated",
        "The day's cost",
        "Above the optimum",
        "In violation from 8 to 12 h, with links of 2 s",
    ]
    return {"cascade": table(head, rows)}


def transmission(folder):
    rows = []
    for name, boundary_kv in (("Two DSOs", 150), ("All in the TSO's hands", 60)):
        one = run(folder, "transmission-day", {"grid.boundary_kv": boundary_kv})
        energies = (f"{one.summary[key]:,.0f} MWh" for key in ("curtailed_mwh", "redispatch_mwh", "losses_mwh"))
        rows.append((name, violated(one), *energies, f"{one.summary['cost']:,.0f}"))
    return {"transmission": table(["Run", "Violated, in any grid", "Curtailed", "Redispatch", "Losses", "Cost"], rows)}
