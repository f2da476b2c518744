"""The sweep's report: its figures against each varied key, and the table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from flexloop.results.report.page import label, render, write_page
from flexloop.results.verdict import SPENT, TIMES, worth_showing
from flexloop.results.wording import number, significant
from flexloop.sweep.table import DONE, FAILED, PENDING

_ALWAYS = {
    "steps_violated": "Intervals violated",
    "max_time_to_clear_s": "Longest time to clear (s)",
    "mean_iterations": "Dispatches per interval",
    "decision_ms_p50": "Controller, median (ms)",
    "wall_ms_p50": "Whole interval, median (ms)",
}
_UNLESS_ZERO = {
    "steps_insecure": "Intervals insecure",
    "tap_moves": "Tap moves",
    "shunt_moves": "Shunt moves",
    "steps_mv_violated": "Intervals violated in MV",
    "steps_not_converged": "Intervals not converged",
    "steps_schedule_failed": "Schedules that failed",
    "open_violation_s": "Not cleared after (s)",
    "steps_time_limit": "Intervals at the time limit",
    "deadline_misses": "Deadlines missed",
}
_SEAMS = {"seam_curtailed_mw": "Jump at a seam, curtailment (MW)"}
_MAX_LEGEND = 12
_DASHES = ("solid", "dash")  # the page has six colours

_BODY = """
<header>
<p class="muted">flexloop sweep</p>
<h1>{{ title }}</h1>
<p>{{ counts[done] }} of {{ rows | length }} runs done.
{% if varied %}Varied: {% for key in varied %}<code>{{ key }}</code>{{ ", " if not loop.last }}{% endfor %}.{% endif %}
</p>
</header>
{% if counts[failed] or counts[pending] %}
<p class="notice">Left out of the charts: {{ counts[failed] }} failed, {{ counts[pending] }} not run yet.
The same command runs these again.</p>
{% endif %}
{% for key, charts in sections.items() %}
<section>
<h2>Against {{ key }}</h2>
{% if varied | length > 1 %}<p class="muted">A line for each combination of the other keys.</p>{% endif %}
<div class="columns">
{% for id, heading in charts %}<div><h3>{{ heading }}</h3><div class="figure" id="{{ id }}"></div></div>{% endfor %}
</div>
</section>
{% endfor %}
<section>
<h2>Runs</h2>
<p class="muted"><code>sweep.parquet</code> has every figure. <code>flexloop report FOLDER</code> shows one run.</p>
<div class="scroll"><table>
<tr>{% for heading in headings %}<th>{{ heading }}</th>{% endfor %}<th class="text">Outcome</th></tr>
{% for row in rows %}
<tr>{% for cell in row.cells %}<td>{{ cell }}</td>{% endfor %}
<td class="text{{ ' bad' if row.error }}">
{{ row.status }}{% if row.link %}: <a href="{{ row.link }}">report</a>
{%- elif row.folder %}: <code>{{ row.folder }}</code>{% endif %}
{% if row.error %}({{ row.error }}){% endif %}
</td></tr>
{% endfor %}
</table></div>
</section>
"""


def write_sweep_report(path: Path, title: str, table: pd.DataFrame, varied: Sequence[str]) -> None:
    known = {name: heading for name, heading in (headings_of(table) | _ALWAYS).items() if name in table}
    shown = {name: heading for name, heading in known.items() if table[name].notna().any()}
    shown |= {name: heading for name, heading in _UNLESS_ZERO.items() if name in table and table[name].any()}
    axes = [key for key in varied if table[key].nunique() > 1]
    figures: dict[str, dict[str, Any]] = {}
    sections = {}
    for k, key in enumerate(axes if shown else ()):
        sections[key] = [(f"{name}-{k}", heading) for name, heading in shown.items()]
        others = [other for other in axes if other != key]
        figures |= {f"{name}-{k}": _chart(table, key, name, others) for name in shown}
    rows = [
        {
            "cells": [*(cell(row[name]) for name in (*varied, "verdict")), *(figure(row[name]) for name in shown)],
            "status": row["status"],
            "error": row["error"],
            "folder": row["folder"],
            "link": run_link(path.parent, row["folder"]),
        }
        for row in table.to_dict("records")
    ]
    states = {"done": DONE, "failed": FAILED, "pending": PENDING}
    counts = {state: int((table.status == state).sum()) for state in states.values()}
    context = {"rows": rows, "headings": [*varied, "Verdict", *shown.values()], "sections": sections, "counts": counts}
    write_page(path, f"Sweep of {title}", render(_BODY, title=title, varied=varied, **context, **states), figures)


def headings_of(table: pd.DataFrame) -> dict[str, str]:
    """Of the figures by which these runs are to be judged: the times, what was spent, and the jumps at seams."""
    done = table[table.complete].astype(object)
    figures = worth_showing((*TIMES, *SPENT), *done.where(done.notna(), None).to_dict("records"))
    seams = {name: heading for name, heading in _SEAMS.items() if name in table and table[name].notna().any()}
    return {one.key: one.heading for one in figures} | seams


def cell(value: Any) -> str:
    return "" if pd.isna(value) else f"{value:.6g}" if isinstance(value, float) else str(value)


def figure(value: float) -> str:
    """To three digits, or to a whole number."""
    return "" if pd.isna(value) else number(value) if value == round(value) else significant(value, digits=3)


def run_link(root: Path, folder: str | None) -> str | None:
    return quote(f"{folder}/report.html") if folder and (root / folder / "report.html").exists() else None


def _chart(table: pd.DataFrame, key: str, name: str, others: list[str]) -> dict[str, Any]:
    """Lines over numbers and times, bars over anything else. A run that is not done leaves a gap."""
    kind = table[key].dtype.kind
    ordered = kind in "iufM"
    groups = list(table.groupby(others, sort=False)) if others else [((), table)]
    traces = []
    for k, (values, rows) in enumerate(groups):
        rows = rows.sort_values(key) if ordered else rows
        trace = {
            "x": rows[key].tolist() if kind in "iuf" else [label(value) for value in rows[key]],
            "y": rows[name].to_numpy(float),
            "name": label(", ".join(f"{other}={cell(value)}" for other, value in zip(others, values, strict=True))),
        }
        line = {"type": "scatter", "mode": "lines+markers", "line": {"dash": _DASHES[k // 6 % len(_DASHES)]}}
        traces.append(trace | (line if ordered else {"type": "bar"}))
    layout = {
        "xaxis": {
            "title": {"text": label(key)},
            "type": "date" if kind == "M" else "linear" if ordered else "category",
        },
        "yaxis": {"rangemode": "tozero"},
        "showlegend": 1 < len(traces) <= _MAX_LEGEND,
    }
    return {"data": traces, "layout": layout}
