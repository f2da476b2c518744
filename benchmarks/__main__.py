"""python -m benchmarks [regions] [powerflow] [intervals] [security] [prices] [horizon] [national] [bridge] [sweep]"""

import os
import platform
import sys
from importlib import import_module

PARTS = ("regions", "powerflow", "intervals", "security", "prices", "horizon", "national", "bridge", "sweep")


def rows(parts):
    for part in parts:
        for label, ratio, target, detail in import_module(f"benchmarks.{part}").measure():
            shown = f"{ratio:.{0 if ratio >= 100 else 1 if ratio >= 10 else 2 if ratio >= 0.1 else 3}f}"
            yield label, shown, f"{target:g}" if target == target else "", detail


if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"usage: {__doc__}")
    print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores\n")
    print("| Measure | Ratio | Target | Detail |\n|---|---|---|---|")
    for row in rows(sys.argv[1:] or PARTS):
        print("|", " | ".join(row), "|", flush=True)
