const data = JSON.parse(byId("data").textContent);
const collator = new Intl.Collator("en", { numeric: true });

// Numbers sort by value and words as people expect; empty cells go last either way.
function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const entries = [...body.rows].map((row) => {
    const cell = row.cells[heading.cellIndex];
    return { row, text: cell.dataset.value ?? cell.textContent };
  });
  const numeric = entries.every(({ text }) => !Number.isNaN(Number(text)));
  const compare = numeric ? (a, b) => a - b : collator.compare;
  entries.sort((a, b) => (a.text && b.text ? sign * compare(a.text, b.text) : !a.text - !b.text));
  body.append(...entries.map(({ row }) => row));
}

function drawLosses() {
  const runs = [...document.querySelectorAll("[data-run]:checked")].map((box) => data.runs[box.dataset.run]);
  const titles = [...new Set(runs.flatMap((run) => Object.keys(run.losses)))];
  const main = titles.length > 9 ? titles.filter((title) => /data$|heldout/.test(title)) : [];
  byId("all-terms").parentNode.hidden = !main.length;
  const charts = (main.length && !byId("all-terms").checked ? main : titles).map((title) => {
    const series = runs.flatMap(({ label, losses }, colour) =>
      (losses[title] ? [{ label, colour, x: losses[title][0], y: losses[title][1] }] : []));
    return chart({ title, xLabel: "epoch", logY: true, series });
  });
  byId("losses").replaceChildren(...(charts.length ? charts : ["No ticked run has loss curves."]));
}

function showAnalysis({ figures, charts, pictures, notes }) {
  byId("figures").replaceChildren(
    ...figures.map(([name, value]) => make("div", {}, make("dt", {}, name), make("dd", {}, value))));
  byId("analysis-charts").replaceChildren(...charts.map((spec) => chart(spec)));
  byId("analysis-pictures").replaceChildren(...pictures.map(({ title, source, caption, scale }) => {
    const note = scale && `blue ${brief(scale[0] - scale[1])}, red ${brief(scale[0] + scale[1])}`;
    return card(title, note, make("img", { src: source, alt: title }), make("p", { class: "note" }, caption));
  }));
  byId("analysis-notes").textContent = notes.join(" ");
}

for (const button of document.querySelectorAll("th button")) button.onclick = () => sortBy(button.parentNode);
for (const box of document.querySelectorAll("[data-run], #all-terms")) box.onchange = drawLosses;
drawLosses();
byId("sweeps")?.append(...data.sweeps.map((spec) => chart(spec, 560, 270)));

if (byId("runs")) {
  byId("all-metrics").onchange = ({ target }) => byId("runs").classList.toggle("all-metrics", target.checked);
  byId("filter").oninput = ({ target }) => {
    const words = target.value.toLowerCase().split(/\s+/);
    for (const row of byId("runs").tBodies[0].rows) {
      const text = [...row.querySelectorAll("td:not(.number)")].map((cell) => cell.textContent).join(" ");
      row.hidden = !words.every((word) => text.toLowerCase().includes(word));
    }
  };
}

if (data.scenes.length) {
  new Viewer(data.scenes, data.arrowSteps);
  const analysed = data.scenes.flatMap((scene) => scene.panels
    .filter((panel) => panel.analysis)
    .map((panel) => ({ ...panel, title: data.scenes.length > 1 ? `${panel.title} on ${scene.title}` : panel.title })));
  byId("analysed").append(...analysed.map((panel, index) => new Option(panel.title, index)));
  byId("analysed").onchange = ({ target }) => showAnalysis(analysed[target.value].analysis);
  showAnalysis(analysed[0].analysis);
}
