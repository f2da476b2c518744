"""The comparison's page: time in violation or insecure against cost, each against the delay, and the tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from flexloop.compare.design import CLEAN, IMPERFECT
from flexloop.compare.ranking import RULE, ranked
from flexloop.compare.spread import axes_of, columns_of, over_seeds, with_range
from flexloop.results.report.page import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, label, render, write_page
from flexloop.scenarios.schema import TimeSettings
from flexloop.sweep.report import figure, run_link

TITLES = {CLEAN: "Clean data", IMPERFECT: "Imperfect data"}
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, GREY)
_DASHES = ("solid", "longdash", "dash", "dot")
_SYMBOLS = ("circle", "diamond", "square", "triangle-up", "x", "star")

_BODY = """
<header>
<p class="muted">flexloop compare</p>
<h1>{{ title }}</h1>
<p>{{ time.steps }} × {{ "%g" | format(time.interval_s) }} s, with the seeds {{ seeds | join(", ") }}.
Imperfect data are {% for key, value in errors.items() %}
<code>{{ key }} = {{ value }}</code>{{ "." if loop.last else ", " }}{% endfor %}</p>
</header>
{% if missing %}
<p class="notice">{{ missing }} of {{ runs | length }} rows failed or have not run yet. Charts and means leave them out,
which may flatter a controller. The same command runs them again.</p>
{% endif %}
<section>
<h2>Ranking</h2>
<p class="muted">{{ rule }} Figures are means, with the range over the seeds.</p>
<div class="scroll"><table id="means">
<tr><th>Data</th><th>Delay (s)</th><th>Rank</th><th class="text">Controller</th><th class="text">Why</th>
{% for heading in columns %}<th>{{ heading }}</th>{% endfor %}
<th class="text">Verdict of the worst seed</th><th>Seeds done</th></tr>
{% for row, cells in means %}
<tr{% if row.rank == "1" %} class="marked"{% endif %}>
<td>{{ row.data }}</td><td>{{ "%g" | format(row.delay_s) }}</td><td>{{ row.rank }}</td>
<td class="text">{{ row.controller }}</td><td class="text">{{ row.reason }}</td>
{% for cell in cells %}<td>{{ cell }}</td>{% endfor %}<td class="text">{{ row.verdict if row.done }}</td>
<td{% if row.done < row.seeds %} class="bad"{% endif %}>{{ row.done }} of {{ row.seeds }}</td></tr>
{% endfor %}
</table></div>
</section>
<section>
<h2>{{ axes.breach_s }} against cost</h2>
<p class="muted">Lower left is better. A mark is the mean over the seeds, and its bars reach from the least to the most.
Time counts while any HV or MV limit is exceeded by more than its tolerance, by however much
{{- ", and while the HV grid is not N-1 secure" if secured }}.</p>
<div class="columns">
{% for data, heading in titles.items() %}
<div><h3>{{ heading }}</h3><div class="figure" style="height: 420px" id="tradeoff-{{ data }}"></div></div>
{% endfor %}
</div>
</section>
{% if over_delay %}
<section>
<h2>Against delay</h2>
<div class="columns">
{% for figure in axes %}{% for data, heading in titles.items() %}
<div><h3>{{ heading }}</h3><div class="figure" id="{{ figure }}-{{ data }}"></div></div>
{% endfor %}{% endfor %}
</div>
</section>
{% endif %}
<section>
<h2>Runs</h2>
<p class="muted"><code>compare.csv</code> has every figure. <code>flexloop report FOLDER</code> shows one run.</p>
<div class="scroll"><table id="runs">
<tr><th>Controller</th><th class="text">Data</th><th>Delay (s)</th><th>Seed</th>
{% for heading in columns %}<th>{{ heading }}</th>{% endfor %}
<th class="text">Verdict</th><th class="text">Outcome</th></tr>
{% for row, cells, link in runs %}
<tr><td>{{ row.controller }}</td><td class="text">{{ row.data }}</td><td>{{ "%g" | format(row.delay_s) }}</td>
<td>{{ row.seed }}</td>{% for cell in cells %}<td>{{ cell }}</td>{% endfor %}
<td class="text">{{ row.verdict if row.complete }}</td><td class="text{{ ' bad' if row.error }}">
{{ row.status }}{% if link %}: <a href="{{ link }}">report</a>
{%- elif row.folder %}: <code>{{ row.folder }}</code>{% endif %}
{% if row.error %}({{ row.error }}){% endif %}
</td></tr>
{% endfor %}
</table></div>
</section>
"""


def write_comparison(
    path: Path, title: str, table: pd.DataFrame, time: TimeSettings, errors: Mapping[str, Any]
) -> None:
    means = ranked(over_seeds(table), (time.steps or 1) * time.interval_s)
    colours, axes, columns = colours_of(table), axes_of(table), columns_of(table)
    symbols = {delay_s: _SYMBOLS[k % len(_SYMBOLS)] for k, delay_s in enumerate(sorted(set(table.delay_s)))}
    figures = {}
    for data in TITLES:
        own = means[(means.done > 0) & (means.data == data)]
        figures[f"tradeoff-{data}"] = _tradeoff(own, axes, colours, symbols)
        if len(symbols) > 1:
            figures |= {f"{name}-{data}": _against_delay(own, name, axes[name], colours) for name in axes}
    _share_scales(figures, means)
    context = {
        "seeds": list(dict.fromkeys(table.seed)),
        "errors": {key: _file_names(value) for key, value in errors.items()},
        "missing": int((~table.complete).sum()),
        "rule": RULE,
        "secured": "insecure_s" in columns,
        "over_delay": len(symbols) > 1,
        "means": [(row.to_dict(), [with_range(row, name) for name in columns]) for _, row in means.iterrows()],
        "runs": [
            (row, [figure(row[name]) for name in columns], run_link(path.parent, row["folder"]))
            for row in table.to_dict("records")
        ],
    }
    body = render(_BODY, title=title, time=time, titles=TITLES, axes=axes, columns=columns.values(), **context)
    write_page(path, f"Controllers on {title}", body, figures)


def _share_scales(figures: Mapping[str, dict[str, Any]], means: pd.DataFrame) -> None:
    """Charts that stand side by side are to be compared."""
    spans = {}
    for name in ("cost", "breach_s"):
        low, high = means[f"{name}_min"].min(), means[f"{name}_max"].max()
        low, high = (min(low, 0), max(high, 0)) if pd.notna(low) else (0, 0)
        spans[name] = [low - 0.05 * (high - low), high + 0.05 * (high - low or 20)]
    for key, one in figures.items():
        name = key.rpartition("-")[0]
        for axis, shown in ({"x": "cost", "y": "breach_s"} if name == "tradeoff" else {"y": name}).items():
            one["layout"][f"{axis}axis"]["range"] = spans[shown]


def colours_of(table: pd.DataFrame) -> dict[str, str]:
    return {name: _COLOURS[k % len(_COLOURS)] for k, name in enumerate(dict.fromkeys(table.controller))}


def _file_names(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return ", ".join(map(_file_names, value))
    return value.name if isinstance(value, Path) else value


def _tradeoff(
    means: pd.DataFrame, axes: Mapping[str, str], colours: Mapping[str, str], symbols: Mapping[float, str]
) -> dict[str, Any]:
    traces = []
    for name in (name for name in colours if name in means.controller.array):
        own = means[means.controller == name]
        marker = {"color": colours[name], "symbol": [symbols[one] for one in own.delay_s], "size": 11, "opacity": 0.7}
        mean = {"x": own.cost_mean.to_numpy(), "y": own.breach_s_mean.to_numpy(), "marker": marker, "mode": "markers"}
        bars = {"error_x": _bars(own, "cost", colours[name]), "error_y": _bars(own, "breach_s", colours[name])}
        traces.append(mean | bars | {"name": label(name), "text": [f"delay {one:g} s" for one in own.delay_s]})
    for delay_s, symbol in symbols.items():  # for the legend alone
        key = {"x": [None], "y": [None], "mode": "markers", "marker": {"symbol": symbol, "color": "#36414d", "size": 9}}
        traces.append(key | {"name": f"delay {delay_s:g} s"})
    layout = {"xaxis": {"title": {"text": axes["cost"]}}, "yaxis": _y_axis(axes["breach_s"]), "hovermode": "closest"}
    return {"data": [trace | {"cliponaxis": False} for trace in traces], "layout": layout}


def _against_delay(means: pd.DataFrame, column: str, heading: str, colours: Mapping[str, str]) -> dict[str, Any]:
    traces = [
        {
            "x": own.delay_s.to_numpy(),
            "y": own[f"{column}_mean"].to_numpy(),
            "error_y": _bars(own, column, colours[name]),
            "name": label(name),
            "mode": "lines+markers",
            "line": {"color": colours[name], "dash": _DASHES[k % len(_DASHES)]},  # equal figures are common
            "cliponaxis": False,
        }
        for k, name in enumerate(colours)
        if len(own := means[means.controller == name])
    ]
    layout = {"xaxis": {"title": {"text": "Delay each way (s)"}}, "yaxis": _y_axis(heading), "showlegend": True}
    return {"data": traces, "layout": layout}


def _y_axis(heading: str) -> dict[str, Any]:
    return {"title": {"text": heading}, "rangemode": "tozero"}


def _bars(means: pd.DataFrame, column: str, colour: str) -> dict[str, Any]:
    mean, least, most = (means[f"{column}_{how}"].to_numpy() for how in ("mean", "min", "max"))
    return {"array": most - mean, "arrayminus": mean - least, "color": colour, "thickness": 1, "width": 0}
