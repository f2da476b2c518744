"use strict";
// The report's map: without and with control, side by side, at the run's worst or in one interval.
(() => {
  const { map, controlled, regions } = page.data;
  const worst = document.getElementById("map-worst");
  const cases = controlled ? [[0, "Without control"], [1, "With control"]] : [[1, "Without control"]];
  const { draw: drawValues, dsosAt } = gridMap(map, cases);

  function draw(index) {
    document.getElementById("map-stamp").style.visibility = worst.checked ? "hidden" : "";
    return drawValues((!worst.checked && map.frames[index]?.values) || map.worst);
  }

  const flatness = map.points.reduce((most, point) => Math.max(most, point[1]), 0);
  document.getElementById("map-figure").style.height = `${Math.min(260 + (1100 / cases.length) * flatness, 600)}px`;
  const current = page.slider("map", map.frames, 0, (index) => {
    worst.checked = false;
    return draw(index);
  });
  worst.addEventListener("change", () => draw(current()));
  draw(0).then((figure) => figure.on("plotly_click", ({ points }) => {
    const index = regions?.dsos.findIndex(({ name }) => name === dsosAt.get(points[0].customdata)) ?? -1;
    if (index < 0) return;
    const choice = document.getElementById("region-dso");
    choice.value = index;
    choice.dispatchEvent(new Event("change"));
    document.getElementById("regions").scrollIntoView({ behavior: "smooth" });
  }));
})();
