"use strict";
// A card for each DSO, with its region from above, and the setpoints of the HV plants.
(() => {
  const { view, byId, number, element, write, fill } = live;
  const PER_PAGE = 30;
  const WIDTH = 200, HEIGHT = 124, LEFT = 26, BOTTOM = 14, PAD = 7;
  const ORDERS = {
    none: ["no setpoint", ""], "on its way": ["on its way", "warn"], arrived: ["arrived", "warn"],
    "in force": ["in force", "good"], lapsed: ["lapsed", "bad"], lost: ["setpoint lost", "bad"],
  };
  const order = new Intl.Collator("en", { numeric: true });
  const dsos = page.data.map.terminals.map(([name], k) => ({ name, k })).sort((a, b) => order.compare(a.name, b.name));
  const paging = byId("dso-page");

  function shape(tag, attributes, ...children) {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    made.append(...children);
    return made;
  }

  function scale(values, from, to) {
    const low = Math.min(...values), high = Math.max(...values);
    return Object.assign((value) => from + (to - from) * (high > low ? (value - low) / (high - low) : 0.5), { low, high });
  }

  function axes(x, y) {
    const label = (value, at, anchor) => shape("text", { ...at, "text-anchor": anchor }, number(value, Math.abs(value) < 10 ? 1 : 0));
    return [
      x.low <= 0 && x.high >= 0 && shape("line", { x1: x(0), x2: x(0), y1: 0, y2: HEIGHT - BOTTOM }),
      y.low <= 0 && y.high >= 0 && shape("line", { x1: LEFT, x2: WIDTH, y1: y(0), y2: y(0) }),
      label(x.low, { x: x(x.low), y: HEIGHT - 2 }, "start"), label(x.high, { x: x(x.high), y: HEIGHT - 2 }, "end"),
      ...[y.low, y.high].map((value) => label(value, { x: LEFT - 3, y: y(value) + 3 }, "end")),
    ].filter(Boolean);
  }

  // What a setpoint leaves open is drawn where the DSO put it.
  function picture({ slices = [], baseline }, { measured, setpoint }) {
    const target = setpoint?.map((value, c) => value ?? (measured ?? baseline)?.[c] ?? 0);
    const rings = slices.filter(({ corners }) => corners.length).map(({ vm_pu, corners }) => ({
      off: Math.abs(vm_pu - ((measured ?? baseline)?.[2] ?? 1)),
      points: Array.from({ length: corners.length / 2 }, (_, k) => corners.slice(2 * k, 2 * k + 2)),
    })).sort((a, b) => b.off - a.off);
    const points = [...rings.flatMap((ring) => ring.points), baseline, target, measured].filter(Boolean);
    const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}` });
    if (!points.length) return svg;
    const x = scale(points.map(([p]) => p), LEFT + PAD, WIDTH - PAD), y = scale(points.map(([, q]) => q), HEIGHT - BOTTOM - PAD, PAD);
    const dot = (at, kind, r) => at && shape("circle", { class: kind, cx: x(at[0]), cy: y(at[1]), r });
    svg.append(...axes(x, y), ...[
      ...rings.map((ring) => shape("polygon", { class: ring === rings.at(-1) ? "nearest" : "", points: ring.points.map(([p, q]) => `${x(p)},${y(q)}`).join(" ") })),
      dot(baseline, "baseline", 4.5),
      target && shape("path", { class: "setpoint", d: `M${x(target[0])},${y(target[1]) - 7} l7,7 -7,7 -7,-7z` }),
      dot(measured, "measured", 3.2),
    ].filter(Boolean));
    return svg;
  }

  function card(name, region, dso) {
    const [text, tone] = ORDERS[dso.order], { measured, setpoint } = dso;
    const powers = (point) => ["MW", "Mvar"].map((unit, c) => (point[c] === null ? `${"PQ"[c]} open` : number(point[c], 2, unit))).join(", ");
    const asked = [setpoint && powers(setpoint), dso.clusters && `${powers(dso.clusters)} from the baseline`, dso.batteries_mw && `batteries ${number(dso.batteries_mw, 2, "MW")}`].filter(Boolean);
    const fault = (dso.region_lost && "The last region was lost") || (region.empty && "No region: it cannot keep its limits");
    return element("div", "card",
      element("div", "", Object.assign(element("b", "", name), { title: name }), element("span", `badge ${tone}`, text)),
      picture({ ...region, baseline: dso.baseline ?? region.baseline }, dso),
      element("p", "", measured ? `${powers(measured)}, ${number(measured[2], 3, "pu")}` : "Not measured"),
      element("p", "muted", asked.length ? `Set: ${asked.join(", ")}` : "\u00a0"),
      element("p", "fault bad", fault || ""),
    );
  }

  function drawCards(state) {
    const shown = dsos.slice(paging.value * PER_PAGE).slice(0, PER_PAGE);
    if (state.dsos) byId("cards").replaceChildren(...shown.map(({ name, k }) => card(name, state[`region ${name}`] ?? {}, state.dsos[k])));
  }

  for (let first = 0; first < dsos.length; first += PER_PAGE) {
    paging.append(new Option(`${dsos[first].name} to ${(dsos[first + PER_PAGE - 1] ?? dsos.at(-1)).name}`, first / PER_PAGE));
  }
  byId("paging").hidden = dsos.length <= PER_PAGE;
  paging.addEventListener("change", () => drawCards(live.state));
  view(["dsos", "region"], drawCards);

  view(["plants"], ({ plants }) => {
    const [text, tone] = ORDERS[plants.order];
    const controls = Object.entries(plants.controls).map(([name, value]) => `${name} at ${Number(value.toFixed(4))}`);
    write("plant-order", text, `badge ${tone}`);
    write("controls", controls.length ? `The TSO's own controls: ${controls.join(", ")}.` : "", "muted");
    byId("plant-table").hidden = !plants.rows.length;
    const moved = ({ setpoint: [p], available }) => (p === null ? 0 : Math.abs(p - (available?.[0] ?? 0)));
    fill("plants", [...plants.rows].sort((a, b) => moved(b) - moved(a)).map(({ name, setpoint, measured, available }) => [
      name, number(available?.[0], 2), ...[0, 1].flatMap((c) => [setpoint[c] === null ? "open" : number(setpoint[c], 2), number(measured?.[c], 2)]),
    ]));
  });
})();
