"use strict";
// The charts over time. Zooming into one zooms all.
(() => {
  const { axis, events, lines, strips, curtailed, shifts, storages, prices, links, clearings } = page.data;
  const { colours } = page;
  // As text, since plotly would read a number on the viewer's own clock.
  const time = (ms) => new Date(axis.start_ms + Math.round(ms)).toISOString().slice(0, -1);
  const edge = (k, of = axis) => Math.min(k * of.bucket_ms, of.span_ms);
  const whole = [time(0), time(axis.span_ms)];
  const linked = [];
  let shown = whole;

  function overTime(id, traces, layout) {
    const element = document.getElementById(id);
    if (!element) return;
    const marks = events.map(({ ms }) => ({
      type: "line", x0: time(ms), x1: time(ms), yref: "paper", y0: 0, y1: 1, line: { color: "#36414d", width: 1, dash: "dot" },
    }));
    const xaxis = { type: "date", range: [...whole], showline: true, tickangle: 0, nticks: Math.min(element.clientWidth / 90, 8) | 0 };
    page.plot(id, traces, { ...layout, xaxis, shapes: [...marks, ...(layout.shapes ?? [])] }).then(() => {
      linked.push(element);
      element.on("plotly_relayout", () => follow(element.layout.xaxis.autorange ? whole : element.layout.xaxis.range));
    });
  }

  function follow(range) {
    if (String(range) === String(shown)) return;
    shown = [...range];
    for (const element of linked) Plotly.relayout(element, { "xaxis.range": [...range] });
  }

  // Where a line's value begins: with its bucket, or `at` a place within one.
  const start = ({ at }, k, of) => edge(at ? (at[k] ?? Infinity) : k, of);

  // Each value holds until the next, also the last one and the one before a gap.
  function stairs(line, of) {
    const values = line.y;
    const x = [], y = [];
    values.forEach((value, k) => {
      x.push(time(start(line, k, of)));
      y.push(value);
      if (value !== null && (values[k + 1] ?? null) === null) {
        x.push(time(start(line, k + 1, of) - 1));
        y.push(value);
      }
    });
    return { x, y };
  }

  // For what changes steadily, and is recorded at each interval's end.
  const atEnds = ({ y }, of) => ({ x: y.map((_, k) => time(edge(k + 1, of))), y });

  // plotly's own fills would bridge the gaps.
  function between(line, lower, of) {
    const { y: upper, colour } = line;
    const x = [], y = [];
    let back = [];
    for (let k = 0; k <= upper.length; k++) {
      if ((upper[k] ?? null) !== null && lower[k] !== null) {
        const ends = [time(start(line, k, of)), time(start(line, k + 1, of))];
        x.push(...ends);
        y.push(upper[k], upper[k]);
        back.push([ends[0], lower[k]], [ends[1], lower[k]]);
      } else if (back.length) {
        for (const [at, value] of [...back.reverse(), [null, null]]) x.push(at), y.push(value);
        back = [];
      }
    }
    return { x, y, mode: "none", fill: "toself", fillcolor: colour + "26", hoverinfo: "skip", showlegend: false };
  }

  // So wide that what is within a limit's tolerance looks so.
  function withMargin(values, unit) {
    const known = values.filter((value) => value !== null).sort((a, b) => a - b);
    const margin = Math.max(0.06 * (known.at(-1) - known[0]), unit === "pu" ? 0.005 : 5);
    return [known[0] - margin, known.at(-1) + margin];
  }

  function lineChart(id, { unit, lines, limits = [], log, range, axis: of }) {
    const fills = [];
    const traces = lines.map((line, k) => {
      const group = { legendgroup: line.name };
      if (line.lowest) fills.push({ ...between(lines[k - 1], line.y, of), ...group });
      if (line.area) fills.push({ ...between(line, line.y.map(() => 0), of), ...group });
      const name = page.label(line.name);
      const what = name + (line.band ? (line.lowest ? ", lowest" : ", highest") : "");
      return {
        ...(line.at_end ? atEnds : stairs)(line, of), ...group, name, showlegend: !line.lowest,
        mode: line.at_end && line.y.length < 30 ? "lines+markers" : "lines",
        line: { color: line.colour, shape: line.at_end ? "linear" : "hv", width: line.y.length > 400 ? 1 : 1.8 },
        hovertemplate: `${what}: %{y:.6~r}<extra></extra>`,
      };
    });
    const shapes = limits.map(({ y }) => ({
      type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: colours.red, width: 1.2, dash: "dash" },
    }));
    if (limits.length) {
      const line = { color: colours.red, width: 1.2, dash: "dash" };
      const y = limits.map((limit) => limit.y);
      const name = `${limits.some((limit) => limit.varies) ? "Tightest limit" : "Limit"}${y.length > 1 ? "s" : ""} ${y.join(", ")} ${unit}`;
      traces.push({ x: y.map(() => whole[0]), y, mode: "lines", line, name, hoverinfo: "skip" });
    }
    const yaxis = { title: { text: unit }, exponentformat: "none", rangemode: limits.length ? "normal" : "tozero" };
    if (log) Object.assign(yaxis, { type: "log", dtick: "D2", minorloglabels: "complete" });
    else if (range) yaxis.range = range;
    else if (limits.length) yaxis.range = withMargin([...lines.flatMap(({ y }) => y), ...limits.map(({ y }) => y)], unit);
    else if (lines.every((line) => line.y.every((value) => !value))) yaxis.range = [0, 1];
    const legend = { traceorder: "normal" };
    overTime(id, [...fills, ...traces], { yaxis, shapes, legend, hovermode: "x unified", showlegend: traces.filter((trace) => trace.showlegend !== false).length > 1 || Boolean(of) });
  }

  function rows(names) {
    const longest = innerWidth < 600 ? 20 : 28;
    const ticktext = names.map((name) => page.label(name.length > longest ? name.slice(0, longest - 1) + "…" : name));
    const tickvals = names.map((_, k) => k);
    return { tickvals, ticktext, range: [names.length - 0.5, -0.5], fixedrange: true, zeroline: false, ticklabelstandoff: 6 };
  }

  function size(id, rowCount, rowHeight) {
    const element = document.getElementById(id);
    if (element) element.style.height = `${rowCount * rowHeight + 62}px`;
  }

  // The outline keeps a bar visible however short it is.
  function stripChart(id, strips) {
    const traces = strips.map(({ name, colour, spans }, row) => ({
      type: "bar", orientation: "h", width: 0.6, marker: { color: colour, line: { color: colour, width: 1.5 } },
      y: spans.map(() => row), base: spans.map(([a]) => time(edge(a))), x: spans.map(([a, b]) => edge(b) - edge(a)),
      hovertext: spans.map((span) => span.map((k) => time(edge(k)).replace(".000", "").replace("T", " ")).join(" to ")),
      hovertemplate: `${page.label(name)}: %{hovertext}<extra></extra>`,
    }));
    const annotations = strips.flatMap(({ spans }, row) => spans.length ? [] : [
      { text: "none", xref: "paper", x: 0.5, y: row, showarrow: false, bgcolor: "#fff", font: { color: colours.green } },
    ]);
    size(id, strips.length, 22);
    const yaxis = rows(strips.map(({ name }) => name));
    overTime(id, traces, { yaxis, annotations, barmode: "overlay", showlegend: false, margin: { t: 16 } });
  }

  function carpet(id, { axis: of, names }, z, unit, colorscale, { signed, top } = {}) {
    const most = top ?? (z.flat().reduce((most, value) => Math.max(most, Math.abs(value)), 0) || 1);
    const x = Array.from({ length: z[0].length + 1 }, (_, k) => time(edge(k, of)));
    const trace = {
      type: "heatmap", x, z, colorscale, zmin: signed ? -most : 0, zmax: most, ygap: 1, hoverongaps: false,
      text: z.map((row, k) => row.map(() => page.label(names[k]))),
      hovertemplate: `%{text}<br>%{x}<br>%{z} ${unit}<extra></extra>`,
      colorbar: { title: { text: unit }, thickness: 10, nticks: 5, outlinewidth: 0 },
    };
    size(id, Math.max(z.length, 7), 18);
    overTime(id, [trace], { yaxis: { ...rows(names), showgrid: false }, margin: { t: 16 } });
  }

  for (const [id, chart] of Object.entries(lines)) lineChart(id, chart);
  for (const [id, chart] of Object.entries(strips)) stripChart(id, chart);
  if (curtailed.names.length) carpet("party-curtailment", curtailed, curtailed.values, "MW", [[0, "#f1f4f7"], [1, colours.green]]);
  if (shifts.names.length) carpet("dso-shift", shifts, shifts.values, "Mvar", [[0, colours.purple], [0.5, "#f1f4f7"], [1, colours.blue]], { signed: true });
  if (clearings.rows.length) {
    const traces = clearings.names.map((name, k) => ({
      type: "bar", orientation: "h", name, x: clearings.rows.map(([, parts]) => parts[k]), hovertemplate: `${name}: %{x:.3~f} s<extra></extra>`,
    }));
    size("clearing-parts", clearings.rows.length + (innerWidth < 600 ? 9 : 2), 26);
    const yaxis = rows(clearings.rows.map(([from]) => from.slice(11)));
    page.plot("clearing-parts", traces, { barmode: "stack", yaxis, xaxis: { title: { text: "s" } }, legend: { traceorder: "normal" } });
  }
  for (const [id, z] of Object.entries(prices?.prices ?? {})) {
    carpet(`${id}-parties`, prices, z, lines[id].unit, [[0, colours.orange], [0.5, "#f1f4f7"], [1, lines[id].lines[0].colour]], { signed: true });
  }
  if (storages) carpet("storages", storages, storages.percent, "%", [[0, "#f1f4f7"], [1, colours.blue]], { top: 100 });
  if (links.length) {
    const traces = links.map((link) => ({ x: link.delay_s, y: link.percent, name: page.label(link.link), mode: "lines" }));
    page.plot("delays", traces, { xaxis: { title: { text: "s" }, rangemode: "tozero" }, yaxis: { title: { text: "%" } } });
  }
})();
