// Runs side by side. Each stack is one sheet of frames down and slices across.
const PANEL_WIDTH = 450, PROFILE_HEIGHT = 210, ERROR_GAIN = 4, ARROW_GAIN = 2, MARK = "#ffc857";

class Viewer {
  constructor(scenes, arrowSteps) {
    Object.assign(this, { scenes, arrowSteps, column: 0.3, timer: null, panels: [] });
    this.scratch = make("canvas");
    byId("scene").append(...scenes.map((scene, index) => new Option(scene.title, index)));
    byId("scene").parentNode.hidden = scenes.length < 2;
    byId("scene").onchange = () => this.openScene();
    byId("plane").onchange = () => this.openPlane();
    byId("play").onclick = () => this.togglePlay();
    for (const id of ["time", "slice", "window", "motion", "error"]) byId(id).oninput = () => this.draw();
    this.openScene();
  }

  openScene() {
    const scene = (this.scene = this.scenes[byId("scene").value]);
    byId("plane").replaceChildren(...scene.planes.map((plane, index) => new Option(plane.name, index)));
    byId("plane").parentNode.hidden = scene.planes.length < 2;
    byId("time").max = scene.frames.length - 1;
    byId("play").hidden = byId("time").parentNode.hidden = scene.frames.length < 2;
    byId("error").parentNode.hidden = !scene.hasTruth;
    byId("motion").parentNode.hidden = !scene.panels.some((panel) => panel.stacks[0].arrows);
    this.panels = scene.panels.map((panel) => this.buildPanel(panel));
    byId("panels").replaceChildren(...this.panels.map((panel) => panel.figure));
    byId("choices").replaceChildren(...this.panels.map((panel) => panel.choice));
    this.openPlane();
  }

  buildPanel(panel) {
    const image = make("canvas", { class: "image" }), profile = make("canvas", { class: "profile" });
    const caption = make("figcaption", {}, panel.title, make("small", {}, panel.caption));
    if (panel.warnings.length) {
      caption.append(make("small", { class: "doubt", title: panel.warnings.join(" ") }, "⚠ This run has a warning"));
    }
    const figure = make("figure", {}, caption, image, profile);
    const box = make("input", { type: "checkbox" });
    box.checked = panel.leads;
    box.onchange = () => this.draw();
    profile.hidden = this.scene.frames.length < 2;
    image.onclick = (event) => {
      this.column = event.offsetX / image.clientWidth;
      this.draw();
    };
    profile.onclick = (event) => {
      byId("time").value = Math.floor((event.offsetX / profile.clientWidth) * this.scene.frames.length);
      this.draw();
    };
    return { ...panel, figure, image, profile, box, choice: make("label", {}, box, panel.title) };
  }

  async openPlane() {
    const index = byId("plane").value, slices = this.scene.planes[index].slices;
    Object.assign(byId("slice"), { max: slices - 1, value: Math.floor(slices / 2) });
    byId("slice").parentNode.hidden = slices < 2;
    byId("viewer").dataset.ready = false;
    await Promise.all(this.panels.map((panel) => decode(panel.stacks[index])));
    this.draw();
  }

  togglePlay() {
    const advance = () => {
      byId("time").value = (Number(byId("time").value) + 1) % this.scene.frames.length;
      this.draw();
    };
    clearInterval(this.timer);
    this.timer = this.timer ? null : setInterval(advance, 110);
    byId("play").textContent = this.timer ? "Pause" : "Play";
  }

  draw() {
    const [index, time, slice, white] = ["plane", "time", "slice", "window"].map((id) => Number(byId(id).value));
    if (!this.panels.every((panel) => panel.stacks[index].pixels)) return;
    const { frames, frameSeconds, planes, hasTruth } = this.scene, { width, height } = planes[index];
    const column = Math.min(width - 1, Math.max(0, Math.floor(this.column * width)));
    const seconds = frameSeconds ? `, ${((frames[time] + 0.5) * frameSeconds).toFixed(1)} s` : "";
    byId("clock").textContent = `frame ${frames[time]}${seconds}`;

    const reader = ({ stacks, brightness }) => {
      const { pixels, stride, cell } = stacks[index];
      return (t, row, across) =>
        (pixels[(t * cell[0] + row) * stride + slice * cell[1] + across] * brightness) / white;
    };
    const truth = reader(this.panels[0]);
    for (const panel of this.panels) {
      panel.figure.hidden = !panel.box.checked;
      if (panel.figure.hidden) continue;
      const own = reader(panel);
      const asError = hasTruth && byId("error").checked && panel !== this.panels[0];
      const read = asError ? (t, y, x) => ERROR_GAIN * Math.abs(own(t, y, x) - truth(t, y, x)) : own;
      const tall = Math.round((PANEL_WIDTH * height) / width);
      this.paint(panel.image, tall, width, height, (y, x) => read(time, y, x), (column + 0.5) / width);
      this.paint(panel.profile, PROFILE_HEIGHT, frames.length, height, (y, t) => read(t, y, column),
        (time + 0.5) / frames.length);
      const { arrows } = panel.stacks[index];
      if (arrows && byId("motion").checked) this.drawArrows(panel.image, arrows, time * planes[index].slices + slice);
    }
    byId("viewer").dataset.ready = true;
  }

  paint(canvas, tall, width, height, read, mark) {
    const picture = new ImageData(width, height);
    for (let y = 0, at = 0; y < height; y++) {
      for (let x = 0; x < width; x++, at += 4) {
        picture.data[at] = picture.data[at + 1] = picture.data[at + 2] = read(y, x);
        picture.data[at + 3] = 255;
      }
    }
    Object.assign(this.scratch, { width, height }).getContext("2d").putImageData(picture, 0, 0);
    const context = Object.assign(canvas, { width: PANEL_WIDTH, height: tall }).getContext("2d");
    context.imageSmoothingQuality = "high";
    context.drawImage(this.scratch, 0, 0, PANEL_WIDTH, tall);
    context.fillStyle = MARK;
    for (const top of [0, tall - 14]) context.fillRect(mark * PANEL_WIDTH - 1.5, top, 3, 14);
  }

  drawArrows(canvas, { shape: [rows, columns], steps }, picture) {
    const context = canvas.getContext("2d"), count = rows * columns, gain = ARROW_GAIN / this.arrowSteps;
    Object.assign(context, { strokeStyle: "#3ee0ff", fillStyle: "#3ee0ff", lineWidth: 2 });
    for (let i = 0; i < count; i++) {
      const y = ((Math.floor(i / columns) + 0.5) / rows) * canvas.height;
      const x = (((i % columns) + 0.5) / columns) * canvas.width;
      const tipY = y + steps[2 * picture * count + i] * gain * canvas.height;
      const tipX = x + steps[(2 * picture + 1) * count + i] * gain * canvas.width;
      context.stroke(new Path2D(`M${x} ${y}L${tipX} ${tipY}`));
      context.fillRect(tipX - 2.5, tipY - 2.5, 5, 5);
    }
  }
}

// Unpacks a stack when it is first shown.
async function decode(stack) {
  if (stack.pixels) return;
  const image = new Image();
  await new Promise((resolve) => Object.assign(image, { onload: resolve, src: stack.source }));
  const context = make("canvas", { width: image.width, height: image.height })
    .getContext("2d", { willReadFrequently: true });
  context.drawImage(image, 0, 0);
  const colours = context.getImageData(0, 0, image.width, image.height).data;
  const pixels = new Uint8Array(colours.length / 4);
  for (let i = 0; i < pixels.length; i++) pixels[i] = colours[4 * i];
  if (stack.arrows) stack.arrows.steps = Int8Array.from(atob(stack.arrows.bytes), (byte) => byte.charCodeAt(0));
  Object.assign(stack, { pixels, stride: image.width });
}
