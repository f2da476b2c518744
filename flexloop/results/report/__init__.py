"""A run's report.html.

Internal: nothing here is part of the public interface.
"""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.split import with_one
from flexloop.results import wording
from flexloop.results.folder import RunFolder, manifest_of, terminals_of
from flexloop.results.report import charts, latency
from flexloop.results.report.accounts import balance
from flexloop.results.report.answer import is_controlled, tiles, verdict
from flexloop.results.report.clearing import PARTS, clearings
from flexloop.results.report.dsos import Contributions
from flexloop.results.report.grid_map import grid_map
from flexloop.results.report.hv_grid import HvGrid, critical, stress
from flexloop.results.report.infeeds import binding_dsos, infeed_charts
from flexloop.results.report.page import asset, render, write_page
from flexloop.results.report.regions import run_regions
from flexloop.results.report.security import Outages
from flexloop.results.report.settlement import Settlement
from flexloop.results.report.spans import Spans
from flexloop.results.report.storage import StatesOfCharge
from flexloop.results.report.timeline import Timeline
from flexloop.results.report.why import explanations
from flexloop.results.why import interval, ranking
from flexloop.results.why.titles import Titles
from flexloop.wording import WARNING

__all__: list[str] = []

_POINTS = 1200  # of a chart over time
_MAX_ROWS = 2000  # of a table
_SCRIPTS = "charts.js", "region-costs.js", "region.js", "why.js", "map.js", "map-slider.js"
_MAX_EVENTS = 40  # more marks would hide the charts
_HEADS = {
    "bottlenecks": ranking.HEAD,
    "limits": interval.LIMITS_HEAD,
    "effects": interval.EFFECTS_HEAD,
    "merit": interval.MERIT_HEAD,
}


def write_report(run: RunFolder) -> Path:
    """Writes report.html into the run's folder, from nothing but that folder."""
    context = heading(run) | {
        "scenario": run.scenario,
        "summary": run.summary,
        "settings": list(_settings(run.scenario))[:_MAX_ROWS],
        "tolerances": (VOLTAGE_TOLERANCE_PU, LOADING_TOLERANCE_PERCENT),
        "say": wording,
        "warning": WARNING,
    }
    texts, data = _findings(run) if len(run.steps) else ({}, None)
    body = render(asset("run.html"), **context, **texts, data=data)
    scripts = list(map(asset, _SCRIPTS)) if data else []
    title = f"{context['name']} - flexloop report"
    return write_page(run.path / "report.html", title, body, data=data, scripts=scripts)


def heading(run: RunFolder) -> dict[str, Any]:
    """What a page's first line says of the run."""
    grid = run.scenario["grid"]
    source = grid.get("simbench") or grid.get("pandapower") or PureWindowsPath(grid.get("file") or "").name
    return {"name": run.path.resolve().name, "source": source, "manifest": manifest_of(run)}


def _findings(run: RunFolder) -> tuple[dict[str, Any], dict[str, Any]]:
    """What the template says, and what the scripts draw."""
    interval_s, controlled = run.scenario["time"]["interval_s"], is_controlled(run)
    timeline, grid, dsos = Timeline(run.steps, interval_s, _POINTS), HvGrid(run), Contributions(run, interval_s)
    found = stress(run, grid)
    limits, delayed = critical(grid, found, run.steps), latency.is_modelled(run.scenario)
    unseen = int(dsos.totals.violated.isna().sum())
    security = run.scenario.get("security") or {}
    outages = Outages(run, grid, timeline) if security else None
    storages, settlement = StatesOfCharge(run, interval_s), Settlement(run, timeline)
    titles, spans, states = Titles(run), Spans(run, timeline), charts.states_within(run, timeline)
    ranked, curtailed, episodes = ranking.bottlenecks(run), ranking.curtailed_mwh(run), spans.episodes(titles)
    cleared = clearings(run, episodes[0], spans.of["moving"]) if delayed else []
    lines = charts.line_charts(timeline, grid, states, dsos.curtailed_mw, controlled, security.get("rating") or 1.0)
    (infeeds, left_out), alone = infeed_charts(run, timeline), with_one(terminals_of(run))
    texts = {
        "infeeds": {"charts": list(infeeds), "left_out": left_out} if infeeds else None,
        "binding_dsos": binding_dsos(run.steps),
        "with_regions": len(alone),
        "balance": balance(run.summary),
        "settlement": settlement and settlement.tables(_MAX_ROWS),
        "storage_groups": len(storages),
        "outages": outages and {"rows": outages.rows(), "left_out": outages.left_out, "cures": outages.cures()},
        "timeline": timeline,
        "verdict": verdict(run, unseen),
        "tiles": tiles(run),
        "findings": ranking.headline(ranked, curtailed, titles),
        "bottlenecks": [one.cells(titles) for one in ranked],
        "curtailed": [(titles.of(party), mwh) for party, mwh in curtailed.items()],
        "heads": _HEADS,
        "episodes": episodes,
        "clearings": cleared,
        "limits": limits,
        "dsos": dsos.totals.to_dict("records"),
        "statuses": run.steps.status.value_counts().to_dict(),
        "stages": charts.STAGES,
        "delayed": delayed,
        "real_time": run.steps.lateness_ms.notna().any(),
        "max_rows": _MAX_ROWS,
    }
    data = {
        "controlled": controlled,
        "axis": timeline.axis(),
        "events": _events(run, timeline),
        "lines": lines | infeeds | settlement.charts() | ({"charge": storages.chart()} if storages else {}),
        "strips": {
            "violations": spans.strips(controlled, unseen < len(dsos.totals)),
            "binding": charts.binding_strips(timeline, limits),
            **({"outages": outages.strips()} if outages else {}),
        },
        "curtailed": dsos.curtailment(list(curtailed)),
        "shifts": dsos.shifts(),
        "why": explanations(run, timeline, titles),
        "clearings": {"names": PARTS, "rows": [(one["time"], one["parts"]) for one in cleared]},
        "storages": storages.carpet(),
        "prices": settlement.carpets(),
        "links": latency.link_figures(run) if delayed else [],
        "map": grid_map(run, grid, found, timeline),
        "regions": run_regions(run, timeline, [name for name in dsos.totals.dso if name in alone]),
    }
    return texts, data


def _events(run: RunFolder, timeline: Timeline) -> list[dict[str, Any]]:
    begin, end = timeline.first * timeline.interval_s, (timeline.last + 1) * timeline.interval_s
    events = [event for event in run.scenario.get("events", ()) if begin <= event["at_s"] < end]
    marks = [{"ms": 1000 * (event["at_s"] - begin), "element": event["element"]} for event in events]
    return marks if len(marks) <= _MAX_EVENTS else []


def _settings(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """The keys that have a value, dotted as for --set."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{prefix}{key}.")
        elif isinstance(value, list) and all(isinstance(one, Mapping) for one in value):
            yield from _settings({f"{key}[{k}]": one for k, one in enumerate(value)}, prefix)
        elif value is not None:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
