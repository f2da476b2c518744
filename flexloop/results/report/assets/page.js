"use strict";
// What every page shares: its data, the look of its figures, and names kept as text.
const page = (() => {
  const { figures, data, colours } = JSON.parse(document.getElementById("content").textContent);
  const axis = { gridcolor: "#e9edf1", linecolor: "#c5ccd4", zerolinecolor: "#c5ccd4", automargin: true, ticklabelstandoff: 4, title: { standoff: 8 } };
  const template = {
    layout: {
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#36414d" },
      colorway: Object.values(colours),
      margin: { l: 56, r: 16, t: 30, b: 36 },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      hoverlabel: { bgcolor: "#fff", bordercolor: "#c5ccd4", font: { color: "#1c2630" }, namelength: -1 },
      modebar: { bgcolor: "rgba(255,255,255,0.8)", color: "#aab3bd", activecolor: "#36414d" },
      xaxis: axis,
      yaxis: axis,
    },
  };
  const config = {
    responsive: true,
    displaylogo: false,
    showSendToCloud: false,
    modeBarButtonsToRemove: ["select2d", "lasso2d", "autoScale2d", "sendChartToCloud"],
    toImageButtonOptions: { scale: 2 },
  };
  const drawing = [], sliders = {};

  function plot(id, traces, layout) {
    const drawn = Plotly.react(id, traces, { template, ...layout }, config);
    if (!document.body.dataset.state) drawing.push(drawn);
    return drawn;
  }

  // A name for use in a figure, as `label` in page.py.
  function label(name) {
    return String(name).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll("%{", "%&#123;");
  }

  // Wires up the elements ID-time, ID-play and ID-stamp over frames {step, time}. Returns a getter of the position.
  function slider(id, frames, opening, show) {
    const [input, button, stamp] = ["time", "play", "stamp"].map((part) => document.getElementById(`${id}-${part}`));
    const current = () => Number(input.value);
    const tell = () => (stamp.value = frames.length ? `${frames[current()].time} · step ${frames[current()].step}` : "");
    let playing = null;
    async function advance(own) {
      input.value = (current() + 1) % frames.length;
      tell();
      await show(current());
      setTimeout(() => playing === own && advance(own), 200);
    }
    // To the frame that is nearest to a step.
    sliders[id] = (step) => {
      const gaps = frames.map((frame) => Math.abs(frame.step - step));
      input.value = gaps.indexOf(Math.min(...gaps));
      tell();
    };
    input.max = frames.length - 1;
    input.value = opening;
    input.disabled = button.disabled = frames.length < 2;
    input.addEventListener("input", () => (tell(), show(current())));
    button.addEventListener("click", () => {
      playing = playing ? null : Symbol();
      button.textContent = playing ? "Pause" : "Play";
      if (playing) advance(playing);
    });
    tell();
    return current;
  }

  // The body's data-state tells a test or a printer when all is drawn.
  async function start() {
    await Promise.all(drawing);
    document.body.dataset.state = "drawn";
  }

  for (const [id, figure] of Object.entries(figures)) plot(id, figure.data, figure.layout);
  return { data, colours, plot, label, slider, sliders, start };
})();
