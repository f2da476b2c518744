"use strict";
// The state of the links, and the deadlines.
(() => {
  const { interval_ms, speed } = page.data;
  const { colours } = page;
  const { view, count, number, duration, element, write, fill, tile } = live;
  const NAMED = 4;
  const some = (names) => names.slice(0, NAMED).join(", ") + (names.length > NAMED ? ` and ${names.length - NAMED} more` : "");

  function condition({ name, sent, losing }) {
    if (!losing.length) return element("span", sent ? "good" : "muted", sent ? "Getting through" : "Nothing sent");
    const whose = name === "measurements" ? "" : `: ${some(losing.map((dso) => dso ?? "HV plants"))}`;
    return element("span", "bad", `Last one lost${whose}`);
  }

  view(["links", "run"], ({ links, run }) => {
    const total = (key) => links.reduce((sum, link) => sum + link[key], 0);
    tile("lost", number(total("lost"), 0), `of ${number(total("sent"), 0)} sent`, links.some(({ losing }) => losing.length) ? "warn" : "");
    fill("links", links.map((link) => [
      link.name, condition(link), number(link.sent, 0), number(link.lost, 0),
      ...(link.arrived_s === null ? ["–", "–"] : [duration(link.delay_s), `${duration(run.now_ms / 1000 - link.arrived_s)} ago`]),
    ]));
  });

  view(["intervals", "run"], ({ intervals: { totals, recent }, run }) => {
    if (!speed) return tile("missed", "–", "not in real time");
    const isOverdue = run.overdue_s > 0 && run.state === "running";
    const beside = isOverdue ? `now ${duration(run.overdue_s)} overdue` : `of ${number(totals.steps, 0)}`;
    tile("missed", number(totals.deadline_misses, 0), beside, isOverdue || recent.at(-1)?.[2] ? "bad" : totals.deadline_misses ? "warn" : "");
  });

  view(["intervals"], ({ intervals: { totals, recent, last } }) => {
    const silent = last.silent?.length ? `Silent at the end of the last interval: ${some(last.silent)}. ` : "";
    write("peers", `${silent}Outside peers: ${count(totals.timeouts, "timeout")}, ${count(totals.frames_dropped, "frame")} dropped.`, "muted");
    const [x, y, missed] = [0, 1, 2].map((c) => recent.map((row) => row[c]));
    const marker = { color: missed.map((one) => (one ? colours.red : colours.blue)) };
    const traces = [{ type: "bar", x, y, marker, hovertemplate: "Step %{x}: %{y} ms<extra></extra>", showlegend: false }];
    const range = [(x[0] ?? 0) - 0.5, Math.max(x.at(-1) ?? 0, (x[0] ?? 0) + 19) + 0.5], allowed_ms = speed && interval_ms / speed;
    // An interval of minutes would flatten the bars.
    if (allowed_ms && allowed_ms < 20 * Math.max(...y)) {
      const line = { color: colours.red, width: 1.2, dash: "dash" };
      traces.push({ x: range, y: [allowed_ms, allowed_ms], mode: "lines", line, name: "An interval's length", showlegend: true, hoverinfo: "skip" });
    }
    page.plot("timing", traces, { xaxis: { title: { text: "step" }, range, fixedrange: true }, yaxis: { title: { text: "ms" }, rangemode: "tozero", fixedrange: true } });
  }, 500);
})();
