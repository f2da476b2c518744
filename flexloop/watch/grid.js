"use strict";
// The HV grid as measured: the headline, the charts, the map, and what is nearest to its limit. And the verdict so far.
(() => {
  const { map, interval_ms, is_noisy } = page.data;
  const { colours } = page;
  const { view, time, count, number, duration, element, write, fill, tile } = live;
  const LISTED = 6;
  const NEAR_PU = 0.03;
  const drawing = gridMap(map, [[0, "The HV grid"]]);
  const all = map.elements.map((_, k) => k);
  const branches = all.slice(map.points.length), everyBus = all.slice(0, map.points.length);
  const limited = everyBus.filter((k) => map.high[k] !== null);
  const buses = limited.length ? limited : everyBus;

  const title = (k) => `${map.elements[k]} ${map.names[k]}`.trim();
  const ranked = (some, values, key) => some.filter((k) => values[k] !== null).sort((a, b) => key(b) - key(a));
  const excess = (k, value) => Math.max(value - (map.high[k] ?? Infinity), (map.low[k] ?? -Infinity) - value);
  const isBroken = (k, value) => value !== null && excess(k, value) > map.tolerance[k];
  const figure = (k, value) => (k < map.points.length ? number(value, 3, "pu") : number(value, 1, "%"));

  view(["grid", "run", "intervals"], ({ grid, run, intervals }) => {
    if (!grid) return;
    const { values, converged, violated_since_ms } = grid, { last } = intervals;
    const broken = ranked(all, values, (k) => excess(k, values[k]) / map.tolerance[k]).filter((k) => isBroken(k, values[k]));
    const unsupplied = everyBus.filter((k) => values[k] === null).length;
    const sentences = [
      violated_since_ms !== null && `For ${duration((run.now_ms - violated_since_ms) / 1000)}.`,
      broken.length && `The worst is ${title(broken[0])}, at ${figure(broken[0], values[broken[0]])}.`,
      converged && unsupplied && `Buses without a voltage: ${unsupplied}.`,
      last.status && `The last interval ended as "${last.status}", with ${number(last.curtailed_mw, 2, "MW")} curtailed.`,
      is_noisy && last.status && `The measurements are noisy: the true grid was then ${last.violated ? "violated" : "within its limits"}.`,
      last.dsos_violated && `It left ${count(last.dsos_violated, "MV grid")} violated.`,
      last.insecure && "It was not N-1 secure.",
    ];
    if (!converged) write("headline", "The power flow has no solution", "bad");
    else if (broken.length && is_noisy) write("headline", `${count(broken.length, "measurement")} beyond an HV limit`, last.violated ? "bad" : "warn");
    else if (broken.length) write("headline", `${count(broken.length, "HV limit")} ${broken.length > 1 ? "are" : "is"} violated`, "bad");
    else if (last.unmeasured_s) write("headline", "The grid's state is not known, as a reading is missing", "warn");
    else write("headline", `The HV grid is within its limits${is_noisy ? ", as measured" : ""}`, "good");
    write("answer", sentences.filter(Boolean).join(" ") || "\u00a0");
  });

  view(["intervals"], ({ intervals: { verdict, figures } }) => {
    if (!verdict) return;
    write("verdict", verdict.headline, verdict.tone);
    write("remarks", verdict.remarks.join(" "), "muted");
    live.byId("figures").replaceChildren(...figures.map(([key, title, text]) =>
      Object.assign(element("div", "tile", element("span", "muted", title), element("b", "", text)), { id: key.replace(/_[a-z]+$/, "") })));
  });

  view(["grid"], ({ grid }) => {
    if (!grid) return;
    const { values } = grid;
    const tone = (k) => (isBroken(k, values[k]) ? "bad" : "");
    for (const [id, some, sign] of [["highest", buses, 1], ["lowest", buses, -1], ["loaded", branches, 1]]) {
      const [k] = ranked(some, values, (k) => sign * values[k]);
      if (k === undefined) tile(id, "–", "");
      else tile(id, figure(k, values[k]), title(k), tone(k));
    }
    // A bus's bar is empty in the middle of its band, and full at either limit.
    const used = (k) => 1 + excess(k, values[k]) / (map.low[k] === null ? map.high[k] : (map.high[k] - map.low[k]) / 2);
    for (const [id, some] of [["branches", branches], ["buses", limited]]) {
      fill(id, ranked(some, values, used).slice(0, LISTED).map((k) => {
        const bar = element("div", `bar ${tone(k) || (used(k) >= 0.9 ? "warn" : "")}`, element("i", ""));
        bar.firstChild.style.width = `${100 * used(k)}%`;
        return [title(k), bar, element("span", tone(k), figure(k, values[k]))];
      }));
    }
  });

  view(["grid"], ({ grid }) => grid && drawing.draw([grid.values]), 500);

  view(["notes"], ({ notes }) => {
    const rows = notes.map(([ms, tone, text]) => [time(ms).slice(11), element("span", tone, text)]).reverse();
    fill("notes", rows.length ? rows : [["", "None so far"]]);
  });

  function chart(id, unit, x, lines, limits) {
    const traces = lines.map(([name, y]) => ({
      x, y, name, mode: "lines", line: { color: colours.blue, shape: "hv", width: 1.8 }, hovertemplate: `${name}: %{y} ${unit}<extra></extra>`,
    }));
    const line = { color: colours.red, width: 1.2, dash: "dash" };
    traces.unshift(...limits.map((y) => ({ x: [x[0], x.at(-1)], y: [y, y], mode: "lines", line, hoverinfo: "skip" })));
    const xaxis = { type: "date", showline: true, tickangle: 0, nticks: 6, range: [x[0], x.at(-1)], fixedrange: true };
    page.plot(id, traces, { xaxis, yaxis: { title: { text: unit }, fixedrange: true }, showlegend: false, hovermode: "x unified", margin: { t: 12 } });
  }

  // As in the report: the tightest limits, and of the voltage's only those that are near.
  view(["states", "run"], ({ states, run }) => {
    if (!states.length) return;
    const held = [...states, [Math.max(run.now_ms, states[0][0] + interval_ms / 100), ...states.at(-1).slice(1)]];
    const [x, lowest, highest, loading] = [0, 1, 2, 3].map((c) => held.map((row) => (c ? row[c] : time(row[c]))));
    const tightest = (some, limits, pick) => (some.length ? [some.map((k) => limits[k]).reduce((a, b) => pick(a, b))] : []);
    const known = [...lowest, ...highest].filter((value) => value !== null);
    const gap = (limit) => Math.max(limit - Math.max(...known), Math.min(...known) - limit);
    const limits = [...tightest(limited, map.low, Math.max), ...tightest(limited, map.high, Math.min)];
    const near = limits.filter((limit) => gap(limit) <= Math.max(Math.min(...limits.map(gap)), NEAR_PU));
    chart("voltage", "pu", x, [["Highest", highest], ["Lowest", lowest]], near);
    chart("loading", "%", x, [["Highest", loading]], tightest(branches, map.high, Math.min));
  }, 500);
})();
