"use strict";
// The HV grid in map-figure, once for each of `cases`: a row of the values, and a title. Elements are the buses, and then the branches.
function gridMap(map, cases) {
  const { colours } = page;
  const buses = map.points.length;
  const figure = document.getElementById("map-figure");
  const slack = new Set(map.slack);
  const NEAR_PU = 0.005;
  // Drawn in this order, so that the worse of two parallel lines shows.
  const BRANCHES = [
    { name: "off, or no result", color: "#b8c0c9", width: 1, dash: "dot" },
    { name: "under 50 % of its limit", color: "#b8c0c9", width: 1.5 },
    { name: "50 to 90 %", color: colours.blue, width: 2 },
    { name: "90 % to the limit", color: colours.orange, width: 3 },
    { name: "overloaded", color: colours.red, width: 4.5 },
  ];
  const BUSES = [
    { name: "no supply, or no result", color: "#fff" },
    { name: "voltage within limits", color: "#55626f" },
    { name: `within ${NEAR_PU} pu of a limit`, color: colours.orange },
    { name: "undervoltage", color: colours.purple },
    { name: "overvoltage", color: colours.red },
  ];

  function grade(k, value) {
    const low = map.low[k] ?? -Infinity, high = map.high[k] ?? Infinity;
    if (value === null) return 0;
    if (value > high + map.tolerance[k]) return 4;
    if (k >= buses) return value >= 0.9 * high ? 3 : value >= 0.5 * high ? 2 : 1;
    if (value < low - map.tolerance[k]) return 3;
    return Math.min(high - value, value - low) < NEAR_PU ? 2 : 1;
  }

  function describe(k, value) {
    const title = `<b>${map.elements[k]}</b> ${page.label(map.names[k])}`;
    if (k >= buses) return `${title}<br>${value === null ? BRANCHES[0].name : value.toFixed(1) + " %"}, limit ${map.high[k]} %`;
    const limits = slack.has(k) ? "external grid" : `limits ${map.low[k]} to ${map.high[k]} pu`;
    return `${title}, ${map.vn_kv[k]} kV<br>${value === null ? BUSES[0].name : value.toFixed(4) + " pu"}, ${limits}`;
  }

  const at = (points) => ({ x: points.map((point) => point?.[0] ?? null), y: points.map((point) => point?.[1] ?? null) });
  const path = (ends) => ends.slice(1).flatMap((end) => [map.points[ends[0]], map.points[end], null]);

  // Where each branch answers the pointer; parallel ones get places of their own.
  const seen = new Map();
  const handles = map.ends.map((ends) => {
    const [a, b] = ends.slice(0, 2).sort((one, other) => one - other);
    const n = seen.get(`${a} ${b}`) ?? 0;
    seen.set(`${a} ${b}`, n + 1);
    const share = 0.5 + ((n % 2 ? 1 : -1) * 0.4 * Math.ceil(n / 2)) / (Math.ceil(n / 2) + 2);
    return map.points[a].map((value, axis) => value + share * (map.points[b][axis] - value));
  });

  // Each DSO's square stands beside its bus, at the first place on a spiral that no other has taken.
  const APART = 0.04, gap = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
  const squares = [];
  for (const [name, ...terminals] of map.terminals) {
    for (const bus of terminals) {
      const places = Array.from({ length: 60 }, (_, k) => map.points[bus].map((value, axis) => value + 0.5 * APART * Math.sqrt(k + 1) * Math.cos(2.4 * k - 1 - 1.57 * axis)));
      squares.push({ name, bus, point: places.find((place) => squares.every(({ point }) => gap(place, point) > APART)) ?? places[0] });
    }
  }
  const dsoAt = (place) => squares.filter(({ point }) => gap(place, point) < APART / 2).sort((a, b) => gap(place, a.point) - gap(place, b.point))[0]?.name;

  // A name that would cover another is left to the pointer.
  function named(width) {
    const kept = [], isApart = (a, b) => Math.abs(a[0] - b[0]) > 60 / width || Math.abs(a[1] - b[1]) > 16 / width;
    for (const one of squares.length > 30 ? [] : squares) if (kept.every((other) => isApart(one.point, other.point))) kept.push(one);
    return squares.map((one) => (kept.includes(one) ? page.label(one.name.slice(0, 20)) : ""));
  }

  // In HTML, which wraps in a narrow window.
  const legend = Object.assign(document.createElement("p"), { className: "legend muted" });
  for (const { name, color, width } of [...BRANCHES, ...BUSES]) {
    const entry = legend.appendChild(document.createElement("span")), key = document.createElement("i");
    Object.assign(key.style, width ? { borderTop: `${width}px solid ${color}`, width: "20px" } : { background: color, border: "1px solid #55626f", borderRadius: "50%", width: "9px", height: "9px" });
    entry.append(key, name);
  }
  figure.after(legend);

  function side(values, axes) {
    const graded = (from, to, wanted) => values.flatMap((value, k) => (k >= from && k < to && grade(k, value) === wanted ? [k] : []));
    const traces = [{ ...at([...map.ties.flatMap(path), ...squares.flatMap(({ bus, point }) => [map.points[bus], point, null])]), mode: "lines", line: { color: "#b8c0c9", width: 1 }, hoverinfo: "skip" }];
    BRANCHES.forEach(({ name, ...line }, wanted) => {
      const points = graded(buses, Infinity, wanted).flatMap((k) => path(map.ends[k - buses]));
      traces.push({ ...at(points), mode: "lines", line, hoverinfo: "skip" });
    });
    const text = handles.map((_, k) => describe(buses + k, values[buses + k]));
    traces.push({ ...at(handles), mode: "markers", marker: { size: 6, opacity: 0 }, hovertext: text, hoverinfo: "text" });
    // A short branch is hidden under its buses.
    const rings = graded(buses, Infinity, 4).map((k) => handles[k - buses]);
    traces.push({ ...at(rings), mode: "markers", marker: { symbol: "circle-open", size: 26, color: colours.red, line: { width: 2 } }, hoverinfo: "skip" });
    const small = buses > 400 ? 0.55 : 1;
    BUSES.forEach(({ color }, wanted) => {
      const found = graded(0, buses, wanted);
      const line = { color: wanted ? "#fff" : "#55626f", width: 0.8 * small };
      traces.push({
        ...at(found.map((k) => map.points[k])), mode: "markers",
        hovertext: found.map((k) => describe(k, values[k])), hoverinfo: "text",
        marker: {
          color, line, opacity: 1,
          size: found.map((k) => small * (slack.has(k) ? 13 : 7)),
          symbol: found.map((k) => (slack.has(k) ? "diamond" : "circle")),
        },
      });
    });
    traces.push({
      ...at(squares.map(({ point }) => point)), meta: "dsos", mode: "markers+text", text: named(figure.clientWidth / across()),
      marker: { symbol: "square", size: 10 * small, color: colours.green, line: { color: "#fff", width: 1 } },
      textfont: { size: 10, color: "#36414d", shadow: "auto" }, textposition: "top center",
      hovertext: squares.map(({ name, bus }) => `<b>DSO ${page.label(name)}</b> at ${map.elements[bus]}`), hoverinfo: "text",
    });
    return traces.map((trace) => ({ showlegend: false, ...trace, ...axes }));
  }

  // In a narrow window the cases stand one above the other.
  const across = () => (figure.clientWidth < 700 ? 1 : cases.length);
  let shown;

  function draw(values) {
    shown = values;
    const all = [...map.points, ...squares.map(({ point }) => point)], down = cases.length / across();
    const reach = (axis) => [all.reduce((a, point) => Math.min(a, point[axis]), 0) - 0.05, all.reduce((a, point) => Math.max(a, point[axis]), 0) + 0.05];
    const [[left, right], [bottom, top]] = [0, 1].map(reach);
    const height = Math.min(Math.max(((figure.clientWidth / across()) * (top - bottom)) / (right - left), 200), 560) + 24;
    figure.style.height = `${down * height}px`;
    const layout = { uirevision: "map", hovermode: "closest", height: down * height, margin: { l: 0, r: 0, t: 0, b: 0 }, annotations: [], plot_bgcolor: "#fafbfc" };
    const traces = cases.flatMap(([row, title], k) => {
      const n = k ? "2" : "", [column, line] = down > 1 ? [0, down - 1 - k] : [k, 0];
      const x = [column / across() + 0.005 * column, (column + 1) / across()], y = [line / down, (line + 1 - 24 / height) / down];
      layout[`xaxis${n}`] = { visible: false, anchor: `y${n}`, domain: x, range: reach(0), ...(k ? { matches: "x" } : {}) };
      layout[`yaxis${n}`] = { visible: false, anchor: `x${n}`, domain: y, range: reach(1), ...(k ? { matches: "y" } : { scaleanchor: "x" }) };
      layout.annotations.push({
        text: `<b>${title}</b>`, xref: "paper", yref: "paper", x: x[0], y: y[1], xanchor: "left", yanchor: "bottom", showarrow: false, font: { size: 14 },
      });
      return side(values[row], { xaxis: `x${n}`, yaxis: `y${n}` });
    });
    return page.plot("map-figure", traces, layout);
  }

  addEventListener("resize", () => shown && draw(shown));
  return { draw, dsoAt };
}
