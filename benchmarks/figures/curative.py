"""Curative N-1: what it saves in a day, and what each second of latency costs."""

from matplotlib.figure import Figure

from benchmarks.figures.days import mwh
from benchmarks.figures.pages import IMAGES, table
from benchmarks.figures.runs import above, against_optimum, run, violated

NOON = {"time.start": "2016-07-25T11:30:00", "time.steps": 6}  # the first two bring the units into place
DELAYS_S = 1, 20, 30, 40, 50, 60
OTHER_DELAYS_S = 3  # the computing and the response


def curative_day(folder):
    one = run(folder, "curative-day")
    spent = f"{violated(one)} intervals ended violated or insecure, and {mwh(one)} were curtailed"
    broken = f"a limit or N-1 was broken for {one.summary['breach_s']:,.0f} s"
    return {"curative-day": f"{spent}. While units were on their way, {broken}"}


def latency_curve(folder):
    runs = {
        2 * delay_s + OTHER_DELAYS_S: run(folder, "curative-day", NOON | {"links.delay_s": delay_s})
        for delay_s in DELAYS_S
    }
    energy = {seconds: one.steps.curtailed_mwh[2:].sum() for seconds, one in runs.items()}
    rows = [
        (delay_s, f"{seconds} s", violated(runs[seconds], first=2), f"{energy[seconds]:.0f} MWh")
        for delay_s, seconds in zip(DELAYS_S, energy, strict=True)
    ]
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(list(energy), list(energy.values()), marker="o")
    axes.axvline(120, color="grey", linestyle=":")
    axes.set(xlabel="The loop's latency in s; 120 s are allowed", ylabel="MWh curtailed in the hour", ylim=0)
    figure.savefig(IMAGES / "latency.png", dpi=110)
    (fast, least), *_, (before, less), (slow, most) = energy.items()
    per_second = (most - less) / (slow - before)
    return {
        "latency-curve": table(
            ["`links.delay_s`", "Latency", "Ended violated or insecure", "Curtailed in the hour"], rows
        ),
        "latency-price": f"{least:.0f} MWh are curtailed in the hour from noon with a loop of {fast} s, and "
        f"{most:.0f} MWh with one of {slow} s. Near the allowance, each second costs {per_second:.1f} MWh in that hour",
    }


def curative_gap(folder):
    one = run(folder, "curative-day", NOON | {"time.steps": 3})
    return {"curative-gap": f"{above(*against_optimum(one, [2])[1])} more than that"}
