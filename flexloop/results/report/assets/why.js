"use strict";
// Why a party was moved in an interval, and then the DSOs above it. All words come from the data, and stay text.
(() => {
  const { why } = page.data;
  if (!why) return;
  const choice = document.getElementById("why-party"), template = document.getElementById("why-card");

  function fill(table, rows, marked = -1) {
    table.parentElement.hidden = !rows.length;
    table.tBodies[0].replaceChildren();
    rows.forEach((cells, k) => {
      const row = table.tBodies[0].insertRow();
      row.className = k === marked ? "marked" : "";
      for (const text of cells) row.insertCell().textContent = text;
    });
  }

  function cards(frame, name) {
    const party = Object.hasOwn(frame.parties, name) ? frame.parties[name] : { text: "Its P was moved little or not at all. flexloop explain has its figures.", effects: [], neighbours: [] };
    const card = template.content.cloneNode(true), [effects, merit] = card.querySelectorAll("table");
    card.querySelector("h3").textContent = why.titles[name];
    card.querySelector("p").textContent = party.text;
    fill(effects, party.effects);
    fill(merit, party.neighbours.map((one) => frame.merit[one]), party.neighbours.indexOf(name));
    return [card, ...(party.operator ? cards(frame, party.operator) : [])];
  }

  function show(index) {
    fill(document.getElementById("why-limits"), why.frames[index].limits);
    document.getElementById("why-cards").replaceChildren(...cards(why.frames[index], choice.value));
  }

  const order = new Intl.Collator("en", { numeric: true });
  choice.append(...Object.entries(why.titles).map(([name, title]) => new Option(title, name)).sort((a, b) => order.compare(a.text, b.text)));
  choice.value = why.first;
  const current = page.slider("why", why.frames, why.opening, show);
  choice.addEventListener("change", () => show(current()));
  show(current());
})();
