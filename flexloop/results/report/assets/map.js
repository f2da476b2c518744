"use strict";
// The HV grid in map-figure, once for each of `cases`: a row of the values, and a title. Elements are the buses, and then the branches.
function gridMap(map, cases) {
  const { colours } = page;
  const buses = map.points.length;
  const dsosAt = new Map(map.terminals.flatMap(([name, ...buses]) => buses.map((bus) => [bus, name])));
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
    const dso = dsosAt.has(k) ? `<br>DSO ${page.label(dsosAt.get(k))}` : "";
    return `${title}, ${map.vn_kv[k]} kV<br>${value === null ? BUSES[0].name : value.toFixed(4) + " pu"}, ${limits}${dso}`;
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

  // A name that would cover another is left to the pointer.
  const labelled = [];
  const apart = (a, b) => Math.abs(a[0] - b[0]) > 0.1 || Math.abs(a[1] - b[1]) > 0.03;
  for (const k of dsosAt.keys()) if (labelled.every((other) => apart(map.points[k], map.points[other]))) labelled.push(k);

  function side(values, axes, showlegend) {
    const graded = (from, to, wanted) => values.flatMap((value, k) => (k >= from && k < to && grade(k, value) === wanted ? [k] : []));
    const traces = [{ ...at(map.ties.flatMap(path)), mode: "lines", line: { color: "#b8c0c9", width: 1 }, hoverinfo: "skip" }];
    BRANCHES.forEach(({ name, ...line }, wanted) => {
      const points = graded(buses, Infinity, wanted).flatMap((k) => path(map.ends[k - buses]));
      traces.push({ ...at(points), mode: "lines", line, hoverinfo: "skip" });
      if (showlegend) traces.push({ ...at([null]), mode: "lines", line, name, showlegend });
    });
    const text = handles.map((_, k) => describe(buses + k, values[buses + k]));
    traces.push({ ...at(handles), mode: "markers", marker: { size: 6, opacity: 0 }, hovertext: text, hoverinfo: "text" });
    // A short branch is hidden under its buses.
    const rings = graded(buses, Infinity, 4).map((k) => handles[k - buses]);
    traces.push({ ...at(rings), mode: "markers", marker: { symbol: "circle-open", size: 26, color: colours.red, line: { width: 2 } }, hoverinfo: "skip" });
    const small = buses > 400 ? 0.55 : 1;
    BUSES.forEach(({ name, color }, wanted) => {
      const found = graded(0, buses, wanted);
      const line = { color: wanted ? "#fff" : "#55626f", width: 0.8 * small };
      traces.push({
        ...at(found.map((k) => map.points[k])), mode: "markers", customdata: found,
        hovertext: found.map((k) => describe(k, values[k])), hoverinfo: "text",
        marker: {
          color, line, opacity: 1,
          size: found.map((k) => small * (slack.has(k) ? 13 : dsosAt.has(k) ? 11 : 7)),
          symbol: found.map((k) => (slack.has(k) ? "diamond" : dsosAt.has(k) ? "square" : "circle")),
        },
      });
      if (showlegend) traces.push({ ...at([null]), mode: "markers", marker: { color, line, size: 9 }, name, showlegend, legend: "legend2" });
    });
    if (dsosAt.size <= 30) {
      const text = labelled.map((k) => page.label(dsosAt.get(k).slice(0, 20)));
      const textfont = { size: 10, color: "#36414d", shadow: "auto" };
      const points = at(labelled.map((k) => map.points[k]));
      traces.push({ ...points, mode: "markers+text", marker: { size: 9, opacity: 0 }, text, textfont, textposition: "top center", hoverinfo: "skip" });
    }
    return traces.map((trace) => ({ showlegend: false, ...trace, ...axes }));
  }

  function draw(values) {
    const reach = (axis) => [-0.05, map.points.reduce((most, point) => Math.max(most, point[axis]), 0) + 0.05];
    const legend = { orientation: "h", x: 0.5, xanchor: "center", yanchor: "top", itemclick: false, itemdoubleclick: false };
    const layout = {
      uirevision: "map", hovermode: "closest", margin: { l: 0, r: 0, t: 24, b: 64 }, annotations: [], plot_bgcolor: "#fafbfc",
      legend: { ...legend, y: 0 },
      legend2: { ...legend, y: -24 / (document.getElementById("map-figure").clientHeight - 88) },
    };
    const traces = cases.flatMap(([row, title], k) => {
      const n = k ? "2" : "";
      const domain = cases.length === 1 ? [0, 1] : k ? [0.505, 1] : [0, 0.495];
      layout[`xaxis${n}`] = { visible: false, domain, range: reach(0), ...(k ? { matches: "x" } : {}) };
      layout[`yaxis${n}`] = { visible: false, anchor: `x${n}`, range: reach(1), ...(k ? { matches: "y" } : { scaleanchor: "x" }) };
      layout.annotations.push({
        text: `<b>${title}</b>`, xref: "paper", yref: "paper", x: domain[0], y: 1, xanchor: "left", yanchor: "bottom", showarrow: false, font: { size: 14 },
      });
      return side(values[row], { xaxis: `x${n}`, yaxis: `y${n}` }, !k);
    });
    return page.plot("map-figure", traces, layout);
  }

  return { draw, dsosAt };
}
