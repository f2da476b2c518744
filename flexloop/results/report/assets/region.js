"use strict";
// A region in 3D and from above, with its operating points.
(() => {
  const { regions } = page.data;
  if (!regions) return;
  const { colours } = page;
  const POINTS = {
    baseline: { name: "Baseline", color: colours.orange, symbol: "circle", size: 12 },
    setpoint: { name: "Setpoint", color: "#1c2630", symbol: "diamond-open", size: 17 },
    delivered: { name: "Delivered", color: colours.green, symbol: "circle", size: 9 },
    least_bad: { name: "Least bad", color: colours.red, symbol: "diamond", size: 12 },
  };
  const TITLES = ["P in MW", "Q in Mvar", "V in pu"];
  const has3d = Boolean(document.createElement("canvas").getContext("webgl"));

  const ring = ({ vm_pu, corners }) => Array.from({ length: corners.length / 2 }, (_, k) => [corners[2 * k], corners[2 * k + 1], vm_pu]);
  const columns = (points) => ({ x: points.map((p) => p[0]), y: points.map((p) => p[1]), z: points.map((p) => p[2]) });
  const shade = (share) => `rgb(${[[140, 11], [192, 59], [228, 110]].map(([a, b]) => Math.round(a + share * (b - a)))})`;

  // Triangles between two outlines, such that the edges between them are shortest in sum. Each outline is first
  // stretched to the unit square, so that corner meets corner even where the region narrows.
  function stitch(lower, upper, offset) {
    const [one, other] = [lower, upper].map((points) => {
      const [p, q] = [0, 1].map((c) => {
        const values = points.map((point) => point[c]), low = Math.min(...values), span = Math.max(...values) - low || 1;
        return values.map((value) => (value - low) / span);
      });
      const start = p.reduce((best, _, k) => (p[k] + q[k] > p[best] + q[best] ? k : best), 0);
      return [...points, points[0]].map((_, step) => (start + step) % points.length).map((k) => ({ k, p: p[k], q: q[k] }));
    });
    const cost = one.map(() => []);
    const before = (a, b) => cost[a]?.[b] ?? Infinity;
    one.forEach((from, a) => other.forEach((to, b) => {
      cost[a][b] = Math.hypot(from.p - to.p, from.q - to.q) + (a || b ? Math.min(before(a - 1, b), before(a, b - 1)) : 0);
    }));
    const triangles = [], below = (a) => offset + one[a].k, above = (b) => offset + lower.length + other[b].k;
    for (let a = lower.length, b = upper.length; a || b; ) {
      triangles.push([below(a), above(b), before(a - 1, b) < before(a, b - 1) ? below(--a) : above(--b)]);
    }
    return triangles;
  }

  function surface(rings, planes, scale) {
    let offset = 0;
    const triangles = rings.flatMap((lower, k) => {
      const upper = rings[k + 1] ?? [];
      offset += lower.length;
      return lower.length && upper.length ? stitch(lower, upper, offset - lower.length) : [];
    });
    const { x: i, y: j, z: k } = columns(triangles);
    const look = { color: colours.blue, opacity: 0.2, hoverinfo: "skip", lighting: { ambient: 0.85, diffuse: 0.4, specular: 0 } };
    if (scale) Object.assign(look, scale.axis, { intensity: rings.flat().map((point) => regionCosts.at(planes, point)), opacity: 0.6, showscale: false });
    return triangles.length ? [{ type: "mesh3d", ...columns(rings.flat()), i, j, k, ...look }] : [];
  }

  // What a setpoint leaves open is drawn where the DSO put it.
  function marked(frame) {
    return Object.entries(POINTS).filter(([kind]) => frame[kind]).map(([kind, style]) => ({
      ...style, given: frame[kind], at: frame[kind].map((value, c) => value ?? frame.delivered?.[c] ?? frame.baseline?.[c] ?? null),
    }));
  }

  // The same for all of a DSO's frames, so that the region moves and the axes do not.
  function ranges(dso) {
    const points = dso.frames.flatMap((frame) => [...(frame.slices ?? []).flatMap(ring), ...marked(frame).map(({ at }) => at)]);
    return [0.1, 0.1, 0.005].map((least, c) => {
      const values = points.map((point) => point[c]).filter((value) => value !== null);
      if (!values.length) return c === 2 ? [0.9, 1.1] : [-1, 1];
      const low = values.reduce((a, b) => Math.min(a, b)), high = values.reduce((a, b) => Math.max(a, b));
      const margin = Math.max(0.06 * (high - low), least);
      return [low - margin, high + margin];
    });
  }

  // Like the axes, it is the same for all of a DSO's frames. Null if nothing costs anything.
  function costScale(dso) {
    const costs = dso.frames.flatMap(({ slices = [], costs }) => (costs ? slices.flatMap(ring).map((point) => regionCosts.at(costs, point)) : []));
    const most = costs.reduce((a, b) => Math.max(a, b), 0);
    return most > 1e-6 ? regionCosts.scale(most) : null;
  }

  function tabulate(frame, rings) {
    const body = document.getElementById("region-points");
    body.replaceChildren();
    const isPriced = frame.costs && !regions.looks_ahead; // a point may then include the storages' moves
    document.getElementById("region-cost").hidden = !isPriced;
    for (const { name, given, at } of marked(frame)) {
      const open = (c) => (name === POINTS.setpoint.name && c < 2 ? "left open" : "–");
      const row = body.insertRow();
      for (const text of [name, ...given.map((value, c) => value?.toFixed(c < 2 ? 2 : 3) ?? open(c))]) row.insertCell().textContent = text;
      if (isPriced) row.insertCell().textContent = at.includes(null) ? "–" : regionCosts.at(frame.costs, at).toFixed(2);
    }
    const notes = [
      [frame.empty, "The grid has no region: it cannot keep its limits."],
      [!frame.empty && !rings.some((one) => one.length), "No outline was recorded for this interval."],
      [frame.costs && !frame.flat, "Costs are those of the DSO's cost function."],
      [frame.flat, `The DSO gave no cost function, so costs are at its flat price: ${frame.flat?.[0]} per MWh and ${frame.flat?.[1]} per Mvarh from the baseline.`],
      [frame.offers > 1, `This is the last of ${frame.offers} regions in the interval.`],
      [regions.steps && !frame.setpoint, "No setpoint was in force."],
      [!has3d, "The 3D view needs WebGL, which this browser does not offer."],
    ];
    document.getElementById("region-note").textContent = notes.filter(([holds]) => holds).map(([, text]) => text).join(" ");
  }

  function draw(dso, index) {
    const frame = dso.frames[index], rings = (frame.slices ?? []).map(ring);
    const axes = (dso.ranges ??= ranges(dso)).map((range, c) => ({ range: [...range], title: { text: TITLES[c] } }));
    const hovertemplate = "%{x:.2f} MW, %{y:.2f} Mvar, %{customdata:.3f} pu<extra>%{fullData.name}</extra>";
    const trace = (points, rest) => ({ ...columns(points), customdata: columns(points).z, hovertemplate, ...rest });
    const outlines = rings.filter((one) => one.length).map((one, k, all) => trace([...one, one[0]], {
      name: `${one[0][2].toFixed(3)} pu`, mode: "lines", line: { color: shade(all.length > 1 ? k / (all.length - 1) : 1), width: 1.6 },
    }));
    const points = marked(frame).map(({ name, at, color, symbol, size }) => trace([at], {
      name, mode: "markers", marker: { color, symbol, size, line: { width: symbol.endsWith("open") ? 1.5 : 0, color } },
    }));
    const scale = frame.costs && (dso.scale ??= costScale(dso));
    const off = (one) => Math.abs(one[0][2] - ((frame.delivered ?? frame.baseline)?.[2] ?? 1));
    const [nearest] = rings.filter((one) => one.length).sort((a, b) => off(a) - off(b));
    const bands = scale && nearest ? regionCosts.bands(nearest, frame.costs, scale) : [];
    tabulate(frame, rings);
    const legend = innerWidth < 600 ? { y: -0.18, yanchor: "top" } : { orientation: "v", x: 1.01, y: 1, yanchor: "top" };
    const drawn = [page.plot("region-2d", [...bands, ...outlines, ...points], { xaxis: axes[0], yaxis: axes[1], legend, showlegend: true, uirevision: dso.name })];
    document.getElementById("region-3d").hidden = !has3d;
    if (has3d) {
      const solid = [
        ...surface(scale ? rings.map(regionCosts.refined) : rings, frame.costs, scale),
        ...outlines.map((one) => ({ ...one, type: "scatter3d", line: { ...one.line, width: 4 } })),
        ...points.map((one) => ({ ...one, type: "scatter3d", marker: { ...one.marker, size: 0.6 * one.marker.size } })),
      ];
      const [xaxis, yaxis, zaxis] = axes.map((axis) => ({ ...axis, range: [...axis.range], gridcolor: "#d5dbe2", zeroline: false, showspikes: false, nticks: 7 }));
      const camera = { eye: { x: 1.2, y: -1.85, z: 0.8 }, center: { x: -0.05, y: 0, z: -0.22 } };
      const scene = { xaxis, yaxis, zaxis, camera, aspectmode: "manual", aspectratio: { x: 1.1, y: 1.1, z: 0.9 } };
      drawn.push(page.plot("region-3d", solid, { scene, showlegend: false, margin: { l: 0, r: 0, t: 0, b: 0 }, uirevision: "camera" }));
    }
    return Promise.all(drawn);
  }

  if (!regions.steps) return void draw(regions.dsos[0], 0);
  const choice = document.getElementById("region-dso");
  const order = new Intl.Collator("en", { numeric: true });
  choice.append(...regions.dsos.map(({ name }, k) => new Option(name, k)).sort((a, b) => order.compare(a.text, b.text)));
  choice.value = 0;
  const show = (index) => draw(regions.dsos[choice.value], index);
  const current = page.slider("region", regions.steps, regions.opening, show);
  choice.addEventListener("change", () => show(current()));
  show(current());
})();
