"use strict";
// Keeps the newest state of the run, and has each view drawn when its parts have changed. Names only ever become text.
const live = (() => {
  const { token, origin_ms, interval_ms, steps } = page.data;
  const SILENCE_MS = 8000;
  const state = {}, views = [], changed = new Set();
  let heard = performance.now(), isDrawing = false;

  const byId = (id) => document.getElementById(id);
  // As text, since plotly would read a number on the viewer's own clock.
  const time = (ms) => new Date(origin_ms + ms).toISOString().slice(0, -1).replace("T", " ");
  const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

  function number(value, decimals, unit) {
    if (value === null || value === undefined) return "–";
    const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
    return (Number(value.toFixed(decimals)) + 0 || 0).toLocaleString("en", digits) + (unit ? ` ${unit}` : "");
  }

  const duration = (s) => (s >= 7200 ? number(s / 3600, 1, "h") : s >= 120 ? number(s / 60, 1, "min") : number(s, s && s < 1 ? 2 : s ? 1 : 0, "s"));

  function element(tag, className, ...children) {
    const made = Object.assign(document.createElement(tag), { className });
    made.append(...children);
    return made;
  }

  const write = (id, textContent, className = "") => Object.assign(byId(id), { textContent, className });
  const fill = (id, rows) => byId(id).replaceChildren(...rows.map((cells) => element("tr", "", ...cells.map((cell) => element("td", "", cell)))));

  function tile(id, figure, beside, tone = "") {
    const [, big, small] = byId(id).children;
    big.textContent = figure;
    small.textContent = small.title = beside || "\u00a0";
    byId(id).className = `tile ${tone}`;
  }

  // `draw` follows a change of any of the parts, but no sooner than `pause_ms` after its last turn.
  function view(parts, draw, pause_ms = 0) {
    views.push({ parts, draw, pause_ms, drawn: -Infinity, isStale: false });
  }

  function drawViews() {
    const isLast = state.run.state !== "running";
    isDrawing = false;
    for (const one of views) {
      one.isStale ||= one.parts.some((part) => changed.has(part));
      if (!one.isStale || (!isLast && performance.now() - one.drawn < one.pause_ms)) continue;
      one.draw(state);
      Object.assign(one, { drawn: performance.now(), isStale: false });
    }
    changed.clear();
    announce(state.run.state);
  }

  // A served page may not link to a file, and the server ends with the run. So the report has come along.
  function wayToReport({ folder, report }) {
    if (!report) return [`For its report, run: flexloop report ${folder}`];
    const href = URL.createObjectURL(new Blob([report], { type: "text/html" }));
    return [Object.assign(element("a", "", "Open the report"), { href, target: "_blank", id: "report" }), `, which is also in ${folder}`];
  }

  function announce(run) {
    const gone = "This page shows its last state.";
    const [badge, tone, notice] = {
      running: ["Live", "good", ""],
      ended: ["Ended", "", `The run has ended. ${gone}`],
      broken: ["Broke off", "bad", `The run broke off. ${gone}\n${state.run?.reason}`],
      lost: ["No contact", "bad", "The run does not answer: it may have been killed or paused. What this page shows is out of date."],
    }[run];
    write("state", badge, `badge ${tone}`);
    write("notice", notice, `notice ${tone || "good"}`).hidden = !notice;
    if (run === "broken") write("headline", "The run was broken off", "bad");
    if (state.run?.folder) byId("notice").append("\n", ...wayToReport(state.run));
    document.body.dataset.run = run;
  }

  view(["run"], ({ run }) => {
    write("clock", time(run.now_ms).slice(0, 19));
    write("interval", `Interval ${number(Math.min(Math.floor(run.now_ms / interval_ms) + 1, steps), 0)} of ${number(steps, 0)}`, "muted");
    byId("progress").style.width = `${(100 * run.now_ms) / (steps * interval_ms)}%`;
  });

  // After a loss the browser connects again by itself.
  const source = new EventSource("events");
  const watchdog = setInterval(() => performance.now() - heard > SILENCE_MS && announce("lost"), 1000);
  source.addEventListener("error", () => requestAnimationFrame(() => announce("lost")));
  source.addEventListener("message", ({ data }) => {
    const parts = JSON.parse(data);
    if (parts.run && parts.run.token !== token) return source.close(), location.reload();
    heard = performance.now();
    Object.assign(state, parts);
    for (const name of Object.keys(parts)) changed.add(name.split(" ")[0]);
    if (state.run.state !== "running") source.close(), clearInterval(watchdog);
    if (!isDrawing) requestAnimationFrame(drawViews);
    isDrawing = true;
  });

  return { state, view, byId, time, count, number, duration, element, write, fill, tile };
})();
