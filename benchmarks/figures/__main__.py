"""python -m benchmarks.figures [GROUP...]

Without a name it measures all groups but the long ones. Those that give times need an idle machine.
"""

import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context

from benchmarks.figures import controllers, curative, days, ders, infeeds, paper, speed
from benchmarks.figures.pages import write
from benchmarks.figures.runs import measure

SIDE_BY_SIDE = [
    *(infeeds.cascade, controllers.comparison, infeeds.transmission, days.day, days.security, days.uncertainty),
    *(days.storage, days.prices, days.chunks, infeeds.clusters, controllers.delay, days.case118, paper.picture),
    *(ders.schemes, ders.ideal, curative.curative_day, curative.latency_curve, curative.curative_gap),
]
TIMED = [paper.paper, speed.peers, speed.days]
LONG = [speed.national, speed.national_secure, speed.realtime, speed.year, days.risk]
GROUPS = {one.__name__: one for one in (*SIDE_BY_SIDE, *TIMED, *LONG)}


def main(names):
    if set(names) - GROUPS.keys():
        sys.exit(f"usage: {__doc__}\nThe groups are: {', '.join(GROUPS)}.")
    chosen = [GROUPS[name] for name in names] or [*SIDE_BY_SIDE, *TIMED]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for done in as_completed([pool.submit(measure, one) for one in chosen if one in SIDE_BY_SIDE]):
            write(done.result())
    for group in (one for one in chosen if one not in SIDE_BY_SIDE):
        write(measure(group))


if __name__ == "__main__":
    main(sys.argv[1:])
