// Line charts in SVG. Text enters the page only as text nodes, so users' words stay words.
const COLOURS = ["#0b7fb5", "#e0731d", "#1d9a6c", "#c2417e", "#7a5cd0", "#b39a12", "#4fb4dc",
  "#8a5a3c", "#77828e", "#d43d33"];
const SVG_TAGS = ["svg", "path", "circle", "text", "title"];

const byId = (id) => document.getElementById(id);

function make(tag, attributes = {}, ...children) {
  const node = SVG_TAGS.includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function card(title, note, ...content) {
  const caption = make("figcaption", {}, title, " ", make("small", {}, note || ""));
  return make("figure", { class: "card" }, caption, ...content);
}

function brief(value) {
  const size = Math.abs(value);
  if (size && (size < 1e-3 || size >= 1e5)) return Number(value.toPrecision(5)).toExponential();
  return String(Number(value.toPrecision(5)));
}

// Places `values` between two pixel positions, and chooses round ticks.
function axis(values, start, stop, logarithmic, margin) {
  const bend = logarithmic ? Math.log10 : (value) => value;
  let low = bend(Math.min(...values)), high = bend(Math.max(...values));
  const flat = high - low <= 1e-6 * Math.abs(high);
  const pad = flat ? Math.abs(high) * 0.05 || 1 : (high - low) * margin;
  low -= pad;
  high += pad;
  const rough = (high - low) / 6, power = 10 ** Math.floor(Math.log10(rough));
  const step = logarithmic ? Math.ceil(rough) : power * [1, 2, 5, 10].find((m) => m * power >= rough);
  const ticks = [];
  for (let count = Math.ceil(low / step); count * step <= high; count++) {
    ticks.push(logarithmic ? 10 ** (count * step) : count * step);
  }
  return { ticks, at: (value) => start + ((bend(value) - low) / (high - low)) * (stop - start) };
}

function chart(spec, width = 400, height = 210) {
  const left = 54, right = width - 14, top = 8, bottom = height - 36;
  const lines = spec.series.map((line) => line.y
    .map((y, i) => ({ x: line.x[i], y, spread: line.spread?.[i] || 0 }))
    .filter((point) => point.y !== null));
  const points = lines.flat();
  if (!points.length) return card(spec.title, "no finite values");
  const heights = points.flatMap((point) => [point.y - point.spread, point.y + point.spread]);
  const lowest = Math.min(...heights);
  const logY = spec.logY && lowest > 0 && Math.max(...heights) > 50 * lowest;
  const x = axis(points.map((point) => point.x), left, right, spec.logX, spec.dots ? 0.08 : 0);
  const y = axis(heights, bottom, top, logY, 0.06);

  const svg = make("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": spec.title });
  const write = (text, across, down, anchor) =>
    svg.append(make("text", { x: across, y: down, "text-anchor": anchor }, text));
  for (const tick of y.ticks) {
    svg.append(make("path", { class: "grid", d: `M${left} ${y.at(tick)}H${right}` }));
    write(brief(tick), left - 6, y.at(tick) + 4, "end");
  }
  for (const tick of spec.categories ? spec.categories.keys() : x.ticks) {
    write(spec.categories ? spec.categories[tick] : brief(tick), x.at(tick), bottom + 15, "middle");
  }
  write(spec.xLabel, (left + right) / 2, height - 5, "middle");

  const legend = make("div", { class: "legend" });
  lines.forEach((line, index) => {
    const { label, colour = index } = spec.series[index];
    const stroke = COLOURS[colour % COLOURS.length];
    const d = line.map((p, i) => `${i ? "L" : "M"}${x.at(p.x).toFixed(1)} ${y.at(p.y).toFixed(1)}`).join("");
    const dashes = label === "truth" ? "4 3" : "none";
    svg.append(make("path", { d, stroke, fill: "none", "stroke-width": 1.6, "stroke-dasharray": dashes },
      make("title", {}, label)));
    for (const p of spec.dots || line.length === 1 ? line : []) {
      svg.append(
        make("path", { d: `M${x.at(p.x)} ${y.at(p.y - p.spread)}V${y.at(p.y + p.spread)}`, stroke, opacity: 0.5 }),
        make("circle", { cx: x.at(p.x), cy: y.at(p.y), r: 3.2, fill: stroke },
          make("title", {}, `${label}: ${brief(p.y)}`)));
    }
    legend.append(make("span", {}, make("i", { style: `background:${stroke}` }), label));
  });
  return card(spec.title, spec.note, svg, legend);
}
