"""python -m benchmarks.against COMMIT [WORKLOAD...]

Runs the same work with that commit and with the checkout, in turns, each with its own defaults.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pandapower as pp

from benchmarks.grids import mv_grid, with_little_load, with_more_feeders
from benchmarks.workloads import WORKLOADS

ROOT = Path(__file__).parents[1]
TURNS = 2
NETS = {
    "region": lambda: mv_grid("MV1.101"),
    "lv-region": with_little_load,
    "feeders-region": lambda: with_more_feeders(mv_grid("MV1.101"), 10),
}


def exported(commit):
    """A folder with that commit's package in its installed shape. It is kept, so that its kernel compiles only once."""
    sha = subprocess.check_output(["git", "rev-parse", "--short", f"{commit}^{{commit}}"], cwd=ROOT, text=True).strip()
    if not (folder := ROOT / "build" / "against" / sha).exists():
        inner = "agents", "scenarios", "simulators"
        with tempfile.NamedTemporaryFile() as archive:
            subprocess.run(["git", "archive", "-o", archive.name, sha, "flexloop", *inner], cwd=ROOT, check=True)
            with tarfile.open(archive.name) as files:
                files.extractall(folder)
        for name in inner:
            (folder / name).rename(folder / "flexloop" / name)
    return folder


def timed(name, nets, *first):
    """In a process of its own, which looks for flexloop in the `first` folders."""
    command = [sys.executable, "-P", "-m", "benchmarks.workloads", name, nets]
    paths = {"PYTHONPATH": os.pathsep.join(map(str, [*first, ROOT]))}
    return json.loads(subprocess.check_output(command, env=os.environ | paths))


def row(name, other):
    with tempfile.TemporaryDirectory() as nets:
        if name in NETS:
            pp.to_json(NETS[name](), str(Path(nets, f"{name}.json")))
        turns = [(timed(name, nets, other), timed(name, nets)) for _ in range(TURNS)]
    (then_ms, then_mb), (now_ms, now_mb) = (
        [min(turn[key] for turn in side) for key in ("ms", "mb")] for side in zip(*turns, strict=True)
    )
    return name, f"{then_ms / now_ms:.2f}", f"{then_ms:,.1f} and {now_ms:,.1f}", f"{then_mb:,.0f} and {now_mb:,.0f}"


if __name__ == "__main__":
    if not sys.argv[1:] or set(sys.argv[2:]) - WORKLOADS.keys():
        sys.exit(f"usage: {__doc__}\nThe workloads are: {', '.join(WORKLOADS)}.")
    other = exported(sys.argv[1])
    print("| Work | Times as fast now | ms, then and now | Peak MB, then and now |\n|---|---|---|---|")
    for name in sys.argv[2:] or WORKLOADS:
        print("|", " | ".join(row(name, other)), "|", flush=True)
