"use strict";
// What the clusters of a grid with several infeeds can make of each terminal's draw.
page.data.terminals.forEach(({ draw, p, q }, k) => {
  const { green, blue } = page.colours;
  const traces = [
    { x: p, y: q, name: "Offered", mode: "lines", fill: "toself", fillcolor: green + "26", line: { color: green } },
    { x: [draw[0]], y: [draw[1]], name: "Drawn now", mode: "markers", marker: { color: blue, size: 10 } },
  ];
  page.plot(`terminal-${k}`, traces, { xaxis: { title: { text: "P in MW" } }, yaxis: { title: { text: "Q in Mvar" } } });
});
