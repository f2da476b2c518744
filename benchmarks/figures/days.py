"""The bundled days, with and without each capability."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import flexloop
from benchmarks import risk as risks
from benchmarks.figures.pages import table
from benchmarks.figures.runs import above, against_optimum, command, run, violated
from benchmarks.prices import BY_TYPE
from flexloop.results.export import whole_grid

TIGHTENED, TO_SHARE = 5, 0.8  # so many of case118's most loaded lines get this share of their current as a rating


def mwh(one):
    return f"{one.summary['curtailed_mwh']:,.0f} MWh"


def day(folder):
    one = run(folder, "simbench-day")
    energy, cost = against_optimum(one, range(96))
    rows = [
        ("Curtailed energy", *(f"{x:.2f} MWh" for x in energy), above(*energy)),
        ("Cost", *(f"{x:,.0f}" for x in cost), above(*cost)),
    ]
    return {
        "day-optimum": table(["All 96 intervals", "flexloop", "Central optimum", "Gap"], rows),
        "day": f"{violated(one)} intervals violated, against {violated(one, '_uncontrolled')} without control",
        "day-price": f"{mwh(one)} curtailed, which is {above(*energy)} above the central AC optimum",
    }


def prices(folder):
    rows = []
    for by_type in (BY_TYPE, dict(zip(BY_TYPE, [200, 300, 150, 60, 90, 120], strict=True))):
        one = run(folder, "simbench-day", {f"prices.type.{kind}.p_per_mwh": x for kind, x in by_type.items()})
        rows.append((*by_type.values(), above(*against_optimum(one, range(0, 96, 4))[1])))
    return {"prices": table([*BY_TYPE, "Cost above the optimum"], rows)}


def security(folder):
    runs = {
        "`simbench-day`": run(folder, "simbench-day"),
        "With the TSO's taps held at 0": run(folder, "simbench-day", {"controller.controls": []}),
        "With all outages: `secure-day`": (secure := run(folder, "secure-day")),
    }
    rows = [
        (name, violated(one), mwh(one), f"{one.summary['reactive_mvarh']:,.0f} Mvarh", one.summary["tap_moves"])
        for name, one in runs.items()
    ]
    summary, times = secure.summary, secure.summary["curtailed_mwh"] / runs["`simbench-day`"].summary["curtailed_mwh"]
    outages = f"{summary['outages_tried']} outages tried and {summary['outages_left_out']} left out"
    return {
        "security": table(["Run", "Violated or insecure", "Curtailed", "Reactive energy", "Tap moves"], rows),
        "outages": outages,
        "secure": f"{violated(secure)} violated or insecure, with {outages}",
        "secure-price": f"{mwh(secure)} curtailed, which is {times:.0f} times as much as without N-1",
    }


def storage(folder):
    runs = {
        "On their profiles": run(folder, "simbench-day", {"grid.limits.hv.max_loading_percent": 90}),
        "Dispatched without a horizon": run(folder, "storage-day", {"controller.horizon": 1}),
        "With a horizon of four hours": run(folder, "storage-day"),
    }
    rows = [(name, violated(one), mwh(one), f"{one.summary['cost']:,.0f}") for name, one in runs.items()]
    idle, _, ahead = runs.values()
    return {
        "storage": table(["The storages are", "Violated", "Curtailed", "Cost"], rows),
        "storage-gain": f"Curtailment falls from {mwh(idle)} to {mwh(ahead)}",
        "storage-price": f"{ahead.summary['storage_mwh']:,.0f} MWh of charging and discharging",
    }


def uncertainty(folder):
    delays = {"links.delay_s": 2, "response.delay_s": 10, "controller.computing_s": 1}
    runs = {
        "`simbench-day`": run(folder, "simbench-day"),
        "With impedances 20 % off": run(folder, "simbench-day", {"errors.impedance": 0.2}),
        "With the delays alone": run(folder, "simbench-day", delays),
        "`realistic-day`": (real := run(folder, "realistic-day")),
        "The same, never correcting its schedule": run(folder, "realistic-day", {"controller.max_iterations": 1}),
    }
    rows = [
        (name, violated(one), f"{one.summary['breach_s']:,.0f} s", mwh(one), one.steps.iterations.sum())
        for name, one in runs.items()
    ]
    return {
        "uncertainty": table(["Run", "Ended violated", "Time in violation", "Curtailed", "Dispatches"], rows),
        "realistic": f"In violation for {real.summary['breach_s']:,.0f} s of the day; {violated(real)} ended so",
        "realistic-price": f"{mwh(real)} curtailed",
    }


def risk(folder):
    return {"risk": table(risks.HEAD[:-1], [row[:-1] for row in risks.rows(folder)])}


def chunks(folder):
    span = {"time.start": "2016-07-25T06:00:00", "time.steps": 48}
    whole, rows = run(folder, "simbench-day", span), []
    for lead_in in (4, 0):
        keys = [word for key, value in span.items() for word in ("--set", f"{key}={value}")]
        out = folder / str(lead_in)
        command("sweep", "simbench-day", *keys, "--chunk-steps", 8, "--lead-in", lead_in, "--workers", 1, "--out", out)
        cut = flexloop.Run(*(out / "runs").iterdir())
        taps = zip(*(one.table("dsos").tap_pos for one in (whole, cut)), strict=True)
        rows.append(
            (
                lead_in,
                violated(cut),
                f"{100 * (cut.summary['cost'] / whole.summary['cost'] - 1):+.2f} %",
                f"{(cut.steps.curtailed_mw - whole.steps.curtailed_mw).abs().max():.2f} MW",
                f"{100 * np.mean([not np.array_equal(*pair) for pair in taps]):.0f} %",
            )
        )
    head = ["Lead-in", "Violated", "Cost", "Largest difference in curtailment", "DSO intervals with other taps"]
    return {"chunks": table(head, rows)}


def generation_cost(net):
    costs = net.poly_cost
    p_mw = np.array([net[f"res_{table}"].p_mw[k] for table, k in zip(costs.et, costs.element, strict=True)])
    return (costs.cp0_eur + costs.cp1_eur_per_mw * p_mw + costs.cp2_eur_per_mw2 * p_mw**2).sum()


def case118(folder):
    """From the economic schedule, so that all further cost is that of the redispatch."""
    pp.runopp(net := pn.case118(), numba=False)
    net.gen[["p_mw", "vm_pu"]], scheduled = net.res_gen[["p_mw", "vm_pu"]], net.res_cost
    lines = net.res_line.i_ka.nlargest(TIGHTENED)
    net.line.loc[lines.index, "max_i_ka"] = TO_SHARE * lines
    pp.to_json(net, folder / "case118.json")
    (scenario := folder / "gens.toml").write_text('[grid]\nfile = "case118.json"\n')
    pp.runopp(net, numba=False)
    best = net.res_cost - scheduled
    one = run(folder, scenario)
    assert not one.summary["steps_violated"]
    pp.runpp(whole := whole_grid(one, 0), numba=False)
    ours = generation_cost(whole) - scheduled
    return {"case118": f"{ours:,.1f} an hour, which is {above(ours, best)} above pandapower's optimal power flow"}
