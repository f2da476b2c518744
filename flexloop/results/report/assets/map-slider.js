"use strict";
// The report's map: without and with control, at the run's worst or in one interval.
(() => {
  const { map, controlled, regions, why } = page.data;
  const worst = document.getElementById("map-worst");
  const cases = controlled ? [[0, "Without control"], [1, "With control"]] : [[1, "Without control"]];
  const { draw: drawValues, dsoAt } = gridMap(map, cases);

  function draw(index) {
    document.getElementById("map-stamp").style.visibility = worst.checked ? "hidden" : "";
    return drawValues((!worst.checked && map.frames[index]?.values) || map.worst);
  }

  const current = page.slider("map", map.frames, 0, (index) => {
    worst.checked = false;
    return draw(index);
  });
  worst.addEventListener("change", () => draw(current()));

  function choose(section, select, value) {
    if (!worst.checked) page.sliders[select.split("-")[0]](map.frames[current()].step);
    const choice = Object.assign(document.getElementById(select), { value });
    choice.dispatchEvent(new Event("change"));
    return document.getElementById(section);
  }

  draw(0).then((figure) => figure.on("plotly_click", ({ points: [{ x, y }] }) => {
    const dso = dsoAt([x, y]), index = regions?.dsos.findIndex(({ name }) => name === dso) ?? -1;
    const explained = why && Object.hasOwn(why.titles, dso) && choose("why", "why-party", dso);
    const shown = index < 0 ? explained : choose("regions", "region-dso", index);
    if (shown) shown.scrollIntoView({ behavior: "smooth" });
  }));
})();
