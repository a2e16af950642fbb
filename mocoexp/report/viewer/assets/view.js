// One NiiVue for each run, all at one point, time, zoom and window. charts.js gives the helpers.
import { Niivue } from "./niivue.js";

const [AXIAL, CORONAL, SAGITTAL, ALL_PLANES] = [0, 1, 2, 3];
const NIFTI_HEADER_BYTES = 352;
const SLOWEST_FRAME_MS = 150;
const OPTIONS = {
  isRadiologicalConvention: true,
  sagittalNoseLeft: true,
  isNearestInterpolation: true,
  isForceMouseClickToVoxelCenters: true,
  dragAndDropEnabled: false,
  multiplanarShowRender: 0,
  multiplanarPadPixels: 6,
  viewModeHotKey: "",
  crosshairColor: [0.3, 0.85, 1, 0.6],
  crosshairWidth: 0.7,
  crosshairWidthUnit: "percent",
  fontColor: [0.8, 0.8, 0.8, 1],
  logLevel: "error",
  // The left button moves the crosshair, and the others pan.
  mouseEventConfig: { leftButton: { primary: 8 }, rightButton: 3, centerButton: 3 },
};
const DIVERGING = { R: [33, 247, 178], G: [102, 247, 24], B: [172, 247, 43], A: [255, 255, 255], I: [0, 128, 255] };

const number = (id) => Number(byId(id).value);
const views = [];
let point = [0, 0, 0]; // in mm from the centre, along NiiVue's axes

async function ask(name, query = {}) {
  const response = await fetch(`${name}?${new URLSearchParams(query)}`).catch(() => {
    throw new Error("mocoexp view does not answer. See its console, or start it again and open its new address.");
  });
  if (!response.ok) throw new Error(await response.text());
  return name === "volume" ? response.arrayBuffer() : response.json();
}

function showFault(error) {
  byId("fault").textContent = error.message;
  byId("fault").hidden = false;
}

// Calls that come while `work` is busy become one more call, so a dragged slider never lags behind.
function latest(work) {
  let running = null, isStale = false;
  async function run() {
    document.body.dataset.busy++;
    do {
      isStale = false;
      await work(() => isStale).catch(showFault);
    } while (isStale);
    running = null;
    document.body.dataset.busy--;
  }
  return () => {
    isStale = true;
    return (running ??= run());
  };
}

function titleOf(kind, unit) {
  if (kind === "image") return "Signal";
  if (kind === "jacobian") return "Jacobian";
  return `Displacement${kind === "length" ? "" : ` along axis ${kind.at(-1)}`}, ${unit}`;
}

class View {
  constructor(panel, index) {
    Object.assign(this, panel, { index, readout: make("output"), canvas: make("canvas"), layers: {} });
    byId("views").append(make("figure", {},
      make("figcaption", {}, this.title, this.readout),
      make("div", { class: "canvas" }, this.canvas),
      make("p", { class: "flag" }, this.warnings.join(" "))));
  }

  async open() {
    const isOrientationTextVisible = this.isOriented && this.matrix.length === 3;
    const niivue = (this.niivue = new Niivue({ ...OPTIONS, isOrientationTextVisible }));
    await niivue.attachToCanvas(this.canvas);
    niivue.addColormap("diverging", DIVERGING);
    for (const name of ["image", "overlay"].slice(0, this.overlays.length ? 2 : 1)) {
      await niivue.loadFromArrayBuffer(await this.fetchVolume("image", 0), `${name}.nii`);
    }
    niivue.volumes[0].colorbarVisible = false;
    niivue.onLocationChange = ({ mm }) => this.canvas.matches(":focus") && moveTo(this.placeOf(this.voxelAt(mm)));
  }

  fetchVolume(kind, frame) {
    return ask("volume", { panel: this.index, kind, frame });
  }

  get kinds() {
    return ["image", ...this.overlays.filter((kind) => kind === byId("overlay").value)];
  }

  // Gives what shows the frame, so that all runs can change at one moment.
  async load(fraction) {
    const frame = Math.floor(fraction * this.frames), layers = {};
    for (const kind of this.kinds) layers[kind] = new Float32Array(await this.fetchVolume(kind, frame), NIFTI_HEADER_BYTES);
    return () => (this.layers = layers);
  }

  paint() {
    const [image, overlay] = this.niivue.volumes, kind = byId("overlay").value, values = this.layers[kind];
    const black = number("black");
    Object.assign(image, { img: this.layers.image, cal_min: black, cal_max: Math.max(number("white"), black + 0.01) });
    if (overlay) overlay.opacity = values ? number("opacity") : 0;
    if (values) {
      const span = number("span") > 0 ? number("span") : 1, middle = kind === "jacobian" ? 1 : 0;
      const low = kind === "length" ? 0 : middle - span;
      overlay.colormap = kind === "length" ? "viridis" : "diverging";
      // NiiVue would hide what lies below the scale, and so the very folds that one looks for.
      const img = values.map((value) => Math.max(value, low + span / 100));
      Object.assign(overlay, { img, cal_min: low, cal_max: middle + span });
    }
    this.niivue.opts.isColorbar = Boolean(values);
    this.niivue.updateGLVolume();
    this.report();
  }

  // The affine only orders, flips and scales the axes.
  voxelAt(mm) {
    return this.matrix.map((n, axis) => {
      const row = this.affine.findIndex((entries) => entries[axis]);
      const index = Math.round((mm[row] - this.affine[row][3]) / this.affine[row][axis]);
      return Math.min(Math.max(index, 0), n - 1);
    });
  }

  placeOf(voxel) {
    return this.affine.slice(0, 3).map((row) => voxel.reduce((sum, index, axis) => sum + row[axis] * index, row[3]));
  }

  report() {
    const voxel = this.voxelAt(point), offset = voxel.reduceRight((sum, index, axis) => sum * this.matrix[axis] + index);
    const values = Object.entries(this.layers)
      .map(([kind, values]) => `${titleOf(kind, this.unit)}: ${values[offset].toFixed(3)}`);
    this.readout.textContent = [`[${voxel.join(", ")}]`, ...values].join(" · ");
  }
}

const longest = () => views.reduce((best, view) => (view.frames > best.frames ? view : best));

const showFrame = latest(async () => {
  const { frames, frameSeconds } = longest(), frame = number("time");
  for (const swap of await Promise.all(views.map((view) => view.load((frame + 0.5) / frames)))) swap();
  byId("clock").textContent = `frame ${frame}${frameSeconds ? `, ${brief((frame + 0.5) * frameSeconds)} s` : ""}`;
  for (const view of views) view.paint();
});

// Every frame must be drawn for a curve, so that of a large scan grows piece by piece.
const showCurves = latest(async (isStale) => {
  const inSeconds = views.every((view) => view.frameSeconds), charts = {};
  for (const view of views.filter(() => longest().frames > 1)) {
    for (const kind of view.kinds) {
      const step = inSeconds ? view.frameSeconds : longest().frames / view.frames;
      const x = Array.from({ length: view.frames }, (_, frame) => (frame + 0.5) * step - (inSeconds ? 0 : 0.5));
      const line = { label: view.title, colour: view.index, x, y: [] };
      charts[kind] ??= { title: titleOf(kind, view.unit), xLabel: inSeconds ? "time, s" : "frame", series: [] };
      charts[kind].series.push(line);
      while (line.y.length < view.frames && !isStale()) {
        const voxel = view.voxelAt(point);
        line.y.push(...await ask("curve", { panel: view.index, kind, voxel, frame: line.y.length }));
        byId("curves").replaceChildren(...Object.values(charts).map((spec) => chart({ ...spec, note: "at the point" })));
      }
    }
  }
});

function moveTo(mm) {
  point = mm;
  views[0].voxelAt(point).forEach((index, axis) => (byId(`index${axis}`).value = index));
  for (const view of views) {
    view.niivue.scene.crosshairPos = view.niivue.mm2frac(view.placeOf(view.voxelAt(point)));
    view.niivue.drawScene();
    view.report();
  }
  showCurves();
}

function zoom() {
  // The point stays where it is on the screen.
  const pan = point.map((mm) => mm * (1 - number("zoom")));
  for (const { niivue } of views) niivue.setPan2Dxyzmm([...pan, number("zoom")]);
}

function choosePlanes() {
  const isThree = number("planes") === ALL_PLANES;
  byId("views").style.setProperty("--columns", isThree ? Math.ceil(views.length / 3) : Math.ceil(Math.sqrt(views.length)));
  for (const { niivue } of views) niivue.setSliceType(number("planes"));
}

const chooseOverlay = latest(async () => {
  const kind = byId("overlay").value, moving = views.filter((view) => view.overlays.includes(kind));
  const spans = await Promise.all(moving.map((view) => ask("span", { panel: view.index, kind })));
  if (kind) byId("span").value = Number(Math.max(...spans).toPrecision(2));
  document.body.classList.toggle("has-overlay", Boolean(kind));
  await showFrame();
  showCurves();
});

let playing = null;
async function togglePlay() {
  const own = (playing = playing ? null : Symbol("playing"));
  byId("play").textContent = playing ? "Pause" : "Play";
  const { frames, frameSeconds } = longest();
  while (own && playing === own && byId("fault").hidden) {
    byId("time").value = (number("time") + 1) % frames;
    const delay = Math.min(1000 * frameSeconds || Infinity, SLOWEST_FRAME_MS);
    await Promise.all([showFrame(), new Promise((wake) => setTimeout(wake, delay))]);
  }
}

function buildControls() {
  const [first] = views, moving = views.find((view) => view.overlays.length);
  const across = (row) => `across axis ${first.affine[row].findIndex(Boolean)}`;
  const planes = [["coronal", CORONAL, 1], ["sagittal", SAGITTAL, 0], ["axial", AXIAL, 2]]
    .map(([name, type, row]) => new Option(first.isOriented ? name : across(row), type));
  byId("planes").append(...(first.matrix.length === 3 ? [new Option("all three", ALL_PLANES), ...planes] : [planes[2]]));
  byId("planes").parentNode.hidden = first.matrix.length === 2;
  byId("overlay").append(...(moving?.overlays ?? []).map((kind) => new Option(titleOf(kind, moving.unit), kind)));
  byId("overlay").parentNode.hidden = !moving;
  byId("time").max = longest().frames - 1;
  byId("play").hidden = byId("time").parentNode.hidden = longest().frames < 2;
  const indices = first.matrix.map((n, axis) =>
    make("input", { id: `index${axis}`, type: "number", min: 0, max: n - 1, "aria-label": `Index along axis ${axis}` }));
  byId("voxel").append(...indices);
  byId("voxel").onchange = () => moveTo(first.placeOf(first.voxelAt(first.placeOf(indices.map((box) => Number(box.value))))));
}

function connectControls() {
  byId("play").onclick = togglePlay;
  byId("time").oninput = showFrame;
  byId("planes").onchange = choosePlanes;
  byId("overlay").onchange = chooseOverlay;
  byId("zoom").oninput = zoom;
  for (const id of ["black", "white", "span", "opacity"]) byId(id).oninput = () => views.forEach((view) => view.paint());
  for (const view of views) {
    view.niivue.broadcastTo(views.filter((other) => other !== view).map((other) => other.niivue), { zoomPan: true });
  }
}

document.body.dataset.busy = 0;
latest(async () => {
  if (!make("canvas").getContext("webgl2")) throw new Error("The viewer needs WebGL 2. Turn it on, or use another browser.");
  views.push(...(await ask("panels")).map((panel, index) => new View(panel, index)));
  buildControls();
  for (const view of views) await view.open();
  choosePlanes();
  await showFrame();
  connectControls();
  moveTo(point);
})();
