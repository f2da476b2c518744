"use strict";
// A region's cost function as colour. It is the largest of some planes [c_p, c_q, c_v, c_0], and at least 0.
const regionCosts = (() => {
  const LIGHT = [250, 248, 252], DARK = [150, 104, 192];
  const PIECES = 24; // of an outline's width, so that the colours between its corners can follow the function's kinks

  const height = ([c_p, c_q, c_v, c_0], [p, q, v]) => c_p * p + c_q * q + c_v * v + c_0;
  const at = (planes, point) => planes.reduce((most, plane) => Math.max(most, height(plane, point)), 0);
  const between = (a, b, share) => a.map((value, c) => value + share * (b[c] - value));

  // Bands of a round width that reach up to `most`.
  function scale(most) {
    const power = 10 ** Math.floor(Math.log10(most / 10));
    const width = power * [1, 2, 2.5, 5, 10].find((factor) => 10 * factor * power >= most * (1 - 1e-9));
    const count = Math.ceil(most / width);
    const colours = Array.from({ length: count }, (_, k) => `rgb(${between(LIGHT, DARK, k / (count - 1)).map(Math.round)})`);
    const colorscale = colours.flatMap((colour, k) => [[k / count, colour], [(k + 1) / count, colour]]);
    return { width, colours, axis: { colorscale, cmin: 0, cmax: count * width } };
  }

  // What is left of an outline where a plane is at most `level`.
  function below(ring, plane, level) {
    return ring.flatMap((from, k) => {
      const to = ring[(k + 1) % ring.length], [a, b] = [from, to].map((point) => height(plane, point) - level);
      return [...(a <= 0 ? [from] : []), ...(a * b < 0 ? [between(from, to, a / (a - b))] : [])];
    });
  }

  // The dearest band first, with each cheaper one on top of it. The last trace only carries the legend.
  function bands(ring, planes, { width, colours, axis }) {
    const traces = colours.map((fillcolor, k) => {
      const part = planes.reduce((left, plane) => below(left, plane, (k + 1) * width), ring);
      const [x, y] = [0, 1].map((c) => part.map((point) => point[c]));
      return { x, y, meta: (k + 1) * width, fill: "toself", fillcolor, mode: "none", hoverinfo: "skip", showlegend: false };
    });
    const colorbar = {
      orientation: "h", y: 1, yanchor: "bottom", thickness: 10, outlinewidth: 0.5, outlinecolor: "#c5ccd4", tickformat: ",~r", tickangle: 0, nticks: 7,
      title: { text: `Cost per hour at ${ring[0][2].toFixed(3)} pu`, side: "top" },
    };
    const marker = { ...axis, color: [0], showscale: true, colorbar };
    return [...traces.reverse().filter(({ x }) => x.length), { x: [null], y: [null], mode: "markers", marker, hoverinfo: "skip", showlegend: false }];
  }

  // The same outline with more corners.
  function refined(ring) {
    const spans = [0, 1].map((c) => Math.max(...ring.map((point) => point[c])) - Math.min(...ring.map((point) => point[c])) || 1);
    return ring.flatMap((from, k) => {
      const to = ring[(k + 1) % ring.length];
      const count = Math.ceil(PIECES * Math.max(...spans.map((span, c) => Math.abs(to[c] - from[c]) / span))) || 1;
      return Array.from({ length: count }, (_, n) => between(from, to, n / count));
    });
  }

  return { at, scale, bands, refined };
})();
