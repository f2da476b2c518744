"""Curative N-1: what it saves in a day, and what each second of latency costs."""

from matplotlib.figure import Figure

from benchmarks.figures.pages import IMAGES, table
from benchmarks.figures.runs import above, against_optimum, run, violated

NOON = {"time.start": "2016-07-25T11:30:00", "time.steps": 6}  # the first two bring the units into place
DELAYS_S = 1, 20, 30, 40, 50, 60
OTHER_DELAYS_S = 3  # the computing and the response


def curative_day(folder):
    one = run(folder, "curative-day")
    summary = one.summary
    return {
        "curative-day": f"{violated(one)} intervals ended violated or insecure, and {summary['curtailed_mwh']:,.0f} MWh "
        f"were curtailed. While units were on their way, a limit or N-1 was broken for {summary['breach_s']:,.0f} s"
    }


def latency_curve(folder):
    runs = {
        2 * delay_s + OTHER_DELAYS_S: run(folder, "curative-day", NOON | {"links.delay_s": delay_s})
        for delay_s in DELAYS_S
    }
    mwh = {seconds: one.steps.curtailed_mwh[2:].sum() for seconds, one in runs.items()}
    rows = [
        (delay_s, f"{seconds} s", violated(runs[seconds]), f"{mwh[seconds]:.0f} MWh")
        for delay_s, seconds in zip(DELAYS_S, mwh, strict=True)
    ]
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(list(mwh), list(mwh.values()), marker="o")
    axes.axvline(120, color="grey", linestyle=":")
    axes.set(xlabel="The loop's latency in s; 120 s are allowed", ylabel="MWh curtailed in the hour", ylim=0)
    figure.savefig(IMAGES / "latency.png", dpi=110)
    (fast, least), *_, (before, less), (slow, most) = mwh.items()
    costs = against_optimum(runs[2 * DELAYS_S[3] + OTHER_DELAYS_S], [3])[1], against_optimum(runs[fast], [3])[1]
    return {
        "latency-curve": table(
            ["`links.delay_s`", "Latency", "Ended violated or insecure", "Curtailed in the hour"], rows
        ),
        "latency-price": f"{least:.0f} MWh curtailed in the hour from noon with a loop of {fast} s, and {most:.0f} MWh "
        f"with one of {slow} s. Near the allowance, each second costs {(most - less) / (slow - before):.1f} MWh in that hour",
        "curative-gap": f"{above(*costs[1])} above that optimum with the fastest loop, and {above(*costs[0])} with 83 s",
    }
