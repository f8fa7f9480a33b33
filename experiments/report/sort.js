// Sorts a table by the column whose title is pressed: rising, falling, and then as it was.
// `data-ranks` holds each cell's place in its column, or null if it has no value. Those come last.
"use strict";
for (const holder of document.querySelectorAll("[data-ranks]")) {
  const table = holder.querySelector("table");
  const body = table.tBodies[0];
  const all = [...body.rows];
  const ranks = JSON.parse(holder.dataset.ranks);
  const titles = [...table.tHead.rows[0].cells];
  const rows = [];
  let point = "";
  if (ranks.length < 2) continue;

  // A sweep's rows stand under their points. Once sorted, each names its own.
  for (const row of all) {
    if (!row.querySelector("td")) {
      point = row.textContent;
      continue;
    }
    rows.push({ row, ranks: ranks[rows.length] });
    if (point) row.cells[0].dataset.point = point;
  }

  titles.forEach((title, column) => {
    const button = document.createElement("button");
    button.append(...title.childNodes);
    title.append(button);
    button.addEventListener("click", () => {
      const order = { null: "ascending", ascending: "descending" }[title.getAttribute("aria-sort")];
      const sign = order === "ascending" ? 1 : -1;
      const compare = (a, b) => (a === null) - (b === null) || sign * (a - b);
      const sorted = [...rows].sort((a, b) => compare(a.ranks[column], b.ranks[column]));
      for (const other of titles) other.removeAttribute("aria-sort");
      if (order) title.setAttribute("aria-sort", order);
      table.classList.toggle("sorted", Boolean(order));
      body.replaceChildren(...(order ? sorted.map(({ row }) => row) : all));
    });
  });
}
