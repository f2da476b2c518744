"""Regions for region.js: those of a run, and a page for a single one."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder, manifest_of
from flexloop.results.report.page import asset, render, write_page
from flexloop.results.report.timeline import Timeline

if TYPE_CHECKING:
    from flexloop.regions.region import Region

_MAX_CORNERS = 400_000  # of all outlines; about 6 MB
_FRAME_CORNERS = 25  # what a frame's points and flat price take, in corners
_MIN_FRAMES, _MAX_FRAMES = 4, 192
_POINTS = ("vm_pu", "p_mw", "q_mvar", "baseline_p_mw", "baseline_q_mvar", "setpoint_p_mw", "setpoint_q_mvar")

Key = tuple[str, int]  # a DSO and a step


def run_regions(run: RunFolder, timeline: Timeline, names: Sequence[str]) -> dict[str, Any] | None:
    """None if the run kept no regions. If all do not fit, steps give way first, and then the last of `names`."""
    recorded = sorted({step for table in batches(run, "regions", []) for step in table["step"].unique().to_pylist()})
    if not (recorded := [step for step in recorded if step <= timeline.last]) or not names:
        return None
    room = int(_MAX_CORNERS / (_mean_corners(run, timeline.frames(_MIN_FRAMES, recorded)) + _FRAME_CORNERS))
    steps = timeline.frames(int(np.clip(room // len(names), _MIN_FRAMES, _MAX_FRAMES)), recorded)
    names = names[: max(room // len(steps), 1)]
    points, outlines = _points(run, steps, names), _outlines(run, steps, names)
    shown = run.steps.set_index("step").loc[steps, ["cost", "curtailed_mw"]].fillna(0).round(3)
    return {
        "recorded": len(recorded),
        "looks_ahead": run.scenario["controller"].get("horizon", 1) > 1,
        "opening": np.lexsort([shown.cost, shown.curtailed_mw])[-1],
        "steps": [{"step": step, "time": timeline.stamp(step)} for step in steps],
        "dsos": [
            {
                "name": name,
                "frames": [_priced(points[name, step] | outlines.get((name, step), {}), price) for step in steps],
            }
            for name, price in ((name, _flat_price(run, name)) for name in names)
        ],
    }


def _flat_price(run: RunFolder, dso: str) -> tuple[float, float]:
    prices = run.scenario["prices"]
    own = prices.get("dso", {}).get(dso, {})
    p, q = (prices[key] if own.get(key) is None else own[key] for key in ("p_per_mwh", "q_per_mvarh"))
    return p, q


def _priced(frame: dict[str, Any], price: tuple[float, float]) -> dict[str, Any]:
    """A region without a cost function gets that of the flat price: a pyramid with its tip at the baseline."""
    if "costs" in frame or not frame.get("slices") or not frame["baseline"]:
        return frame
    slopes = np.array(price) * [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    planes = np.column_stack([slopes, np.zeros(len(slopes)), -slopes @ frame["baseline"][:2]])
    return frame | _costs(planes) | {"flat": price}


def _costs(planes: Any) -> dict[str, Any]:
    return {} if planes is None or not len(planes) else {"costs": np.round(planes, 4)}


def _mean_corners(run: RunFolder, steps: list[int]) -> float:
    corners = rows = 0
    for table in batches(run, "regions", ["boundary", "costs"], steps):
        corners += 2 * len(pc.list_flatten(table["costs"]))  # a plane takes as much as two
        corners, rows = corners + len(pc.list_flatten(pc.list_flatten(table["boundary"]))), rows + len(table)
    return corners / max(rows, 1)


def _rows(
    run: RunFolder, name: str, who: str, columns: Sequence[str], steps: list[int], names: Sequence[str]
) -> Iterable[tuple[Key, dict[str, Any]]]:
    wanted = pa.array(names, pa.string())
    for table in batches(run, name, [who, *columns], steps):
        for row in table.filter(pc.is_in(table[who], wanted)).to_pylist():
            yield (row.pop(who), row.pop("step")), row


def _outlines(run: RunFolder, steps: list[int], names: Sequence[str]) -> dict[Key, dict[str, Any]]:
    """Of several regions in one interval, the last goes with the final state."""
    found: dict[Key, dict[str, Any]] = {}
    for key, row in _rows(run, "regions", "dso", ["vm_pu", "boundary", "costs"], steps, names):
        outlines = slices(zip(row["vm_pu"] or (), row["boundary"] or (), strict=False))
        found[key] = {"slices": outlines, "offers": found.get(key, {}).get("offers", 0) + 1} | _costs(row["costs"])
    return found


def _points(run: RunFolder, steps: list[int], names: Sequence[str]) -> dict[Key, dict[str, Any]]:
    """A DSO that was simulated outside has no state of its own: it gets its bus's voltage and the setpoint sent."""
    rows: dict[Key, dict[str, Any]] = defaultdict(lambda: dict.fromkeys((*_POINTS, "has_region")))
    rows.update(_rows(run, "dsos", "dso", [*_POINTS, "has_region"], steps, names))
    sent = dict(_rows(run, "setpoints", "target", ["p_mw", "q_mvar"], steps, names))
    terminals = manifest_of(run)["terminals"]
    position = {bus: k for k, bus in enumerate(manifest_of(run)["buses"])}
    voltages = {row["step"]: row["vm_pu"] for t in batches(run, "grid", ["vm_pu"], steps) for row in t.to_pylist()}
    points = {}
    for name, step in ((name, step) for name in names for step in steps):
        row = rows[name, step]
        if row["vm_pu"] is None and voltages.get(step) and name in terminals:
            row["vm_pu"] = voltages[step][position[terminals[name]]]
        if row["has_region"] is None and (name, step) in sent:
            row |= {f"setpoint_{column}": value for column, value in sent[name, step].items()}
        points[name, step] = {
            kind: point(row[f"{prefix}p_mw"], row[f"{prefix}q_mvar"], row["vm_pu"])
            for kind, prefix in (("baseline", "baseline_"), ("setpoint", "setpoint_"), ("delivered", ""))
        } | ({"empty": True} if row["has_region"] is False else {})
    return points


def point(p_mw: float | None, q_mvar: float | None, vm_pu: float | None) -> list[float | None] | None:
    if p_mw is None and q_mvar is None:
        return None
    return [None if value is None else round(value, 4) for value in (p_mw, q_mvar, vm_pu)]


def slices(outlines: Iterable[tuple[float, Any]]) -> list[Mapping[str, Any]]:
    """From the lowest voltage up, each with its corners as P, Q, P, Q and so on."""
    return [
        {"vm_pu": round(vm_pu, 5), "corners": np.array(boundary, np.float64).ravel().round(3)}
        for vm_pu, boundary in sorted(outlines, key=lambda outline: outline[0])
    ]


def write_region_page(region: "Region", name: str, path: Path) -> Path:
    frame = {
        "slices": slices((one.vm_pu, one.boundary) for one in region.slices),
        "baseline": region.baseline and point(*region.baseline),
        "least_bad": region.least_bad and point(*region.least_bad),
        "empty": region.is_empty,
    } | _costs(region.costs)
    body = render(asset("region.html"), name=name, region=region)
    data = {"regions": {"dsos": [{"name": name, "frames": [frame]}]}}
    return write_page(
        path, f"Region of {name}", body, data=data, scripts=[asset("region-costs.js"), asset("region.js")]
    )
