// The map as an element: pointer, wheel and keys move its camera, and a click picks an element.

import { amount } from "../core/format.js";
import { Surface } from "../parts/surface.js";
import { Camera } from "./camera.js";
import { paint } from "./paint.js";

const CLICK_PX = 4;
const PICK_PX = 10;
const FRAME_BUDGET_MS = 6; // a slower drawing is moved as a picture while the map is in motion
const SETTLE_MS = 250;
const REVEAL_ROOM_PX = 70;
const KEYS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };

let camera = null;
let cameraOf = null;
let revealed = null;

class OneLine extends Surface {
  #spec;
  #drawn = [];
  #drawnAt = null;
  #drag = null;
  #settling = null;
  #isSlow = false;

  constructor() {
    super();
    this.addEventListener("pointerdown", (event) => this.#press(event));
    this.addEventListener("pointermove", (event) => this.#move(event));
    this.addEventListener("pointerup", (event) => this.#release(event));
    this.addEventListener("pointercancel", () => (this.#drag = null));
    this.addEventListener("pointerleave", () => this.tell(null));
    this.addEventListener("keydown", (event) => this.#key(event));
    this.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
  }

  /** `{feeder, scene, selected, reveal, onPick}` */
  set spec(spec) {
    this.#spec = spec;
    if (cameraOf !== spec.feeder) [camera, cameraOf] = [new Camera(spec.scene.model), spec.feeder];
    if (!this.#settling) this.draw();
  }

  draw() {
    if (!this.width || !this.#spec) return;
    const { scene, selected } = this.#spec;
    if (camera.isFitted) camera.fit(this.width, this.height);
    this.#reveal();
    const started = performance.now();
    const element = scene.model.elements.get(selected);
    this.#drawn = paint(this.blank(), scene, camera, this.width, this.height, element);
    this.#isSlow = performance.now() - started > FRAME_BUDGET_MS || scene.model.buses.length > 1500;
    this.#drawnAt = { left: camera.left(0), top: camera.top(0), scale: camera.scale };
    this.canvas.style.transform = "";
    this.dataset.drawn = scene.found ? "state" : "network"; // for scripts that wait on the map
  }

  zoom(factor, x = this.width / 2, y = this.height / 2) {
    camera.zoom(factor, x, y);
    this.#moved();
  }

  fit() {
    camera.isFitted = true;
    this.draw();
  }

  #reveal() {
    const { reveal, scene } = this.#spec;
    const element = reveal !== revealed && scene.model.elements.get(reveal?.element);
    revealed = reveal;
    if (!element) return;
    const room =
      camera.scale * Math.sqrt((camera.extent[0] * camera.extent[1]) / scene.model.buses.length);
    const isCrowded = room > 0 && room < REVEAL_ROOM_PX / 3;
    if (isCrowded) camera.zoom(REVEAL_ROOM_PX / room, 0, 0);
    if (!camera.isFitted) camera.centre(element.x, element.y, this.width / 2, this.height / 2);
  }

  #moved() {
    if (!this.#drawnAt) return;
    const { left, top, scale } = this.#drawnAt;
    const k = camera.scale / scale;
    const [x, y] = [camera.left(0) - k * left, camera.top(0) - k * top];
    this.canvas.style.transform = `translate(${x}px, ${y}px) scale(${k})`;
    if (!this.#isSlow && this.#settling) return;
    clearTimeout(this.#settling);
    this.#settling = setTimeout(() => this.#settle(), this.#isSlow ? SETTLE_MS : 0);
  }

  #settle() {
    clearTimeout(this.#settling);
    this.#settling = null;
    this.draw();
  }

  #press(event) {
    if (event.button !== 0) return;
    this.setPointerCapture(event.pointerId);
    this.#drag = { x: event.clientX, y: event.clientY, travel: 0 };
    this.tell(null);
  }

  #move(event) {
    const drag = this.#drag;
    if (!drag) {
      const element = this.#settling ? null : this.#pick(...this.pointOf(event));
      this.style.cursor = element ? "pointer" : "";
      return this.tell(element && this.#describe(element), ...this.pointOf(event));
    }
    const [right, down] = [event.clientX - drag.x, event.clientY - drag.y];
    this.#drag = {
      x: event.clientX,
      y: event.clientY,
      travel: drag.travel + Math.hypot(right, down),
    };
    if (this.#drag.travel < CLICK_PX) return;
    camera.pan(right, down);
    this.#moved();
  }

  #release(event) {
    if (this.#drag?.travel < CLICK_PX)
      this.#spec.onPick(this.#pick(...this.pointOf(event))?.name ?? null);
    this.#drag = null;
    if (this.#settling) this.#settle();
  }

  #wheel(event) {
    event.preventDefault();
    const pixels = event.deltaMode ? 30 * event.deltaY : event.deltaY;
    this.zoom(Math.exp(-pixels / 500), ...this.pointOf(event));
  }

  #key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in KEYS) {
      camera.pan(...KEYS[event.key]);
      this.#moved();
    } else if (event.key === "+" || event.key === "=") this.zoom(1.4);
    else if (event.key === "-") this.zoom(1 / 1.4);
    else if (event.key === "0") this.fit();
    else return;
    event.preventDefault();
  }

  /** The nearest symbol or bus, or else the nearest line. */
  #pick(x, y) {
    const { buses, branches } = this.#spec.scene.model;
    const at = (bus) => [camera.left(bus.x) - x, camera.top(bus.y) - y];
    let [best, least] = [null, PICK_PX];
    const consider = (element, distance) => {
      if (distance < least) [best, least] = [element, distance];
    };
    for (const each of this.#drawn)
      consider(each.mark.element, Math.hypot(each.x - x, each.y - y) - 2);
    for (const bus of buses) if (bus.nodes.length) consider(bus, Math.hypot(...at(bus)));
    if (best) return best;
    for (const branch of branches)
      consider(branch, fromOrigin(at(buses[branch.near]), at(buses[branch.far])));
    return best;
  }

  #describe(element) {
    const { found, picture } = this.#spec.scene;
    if (!found) return element.name;
    const loading = "near" in element ? picture.branches.loading_pct[element.row] : null;
    if (loading != null) return `${element.name}\nLoaded to ${amount(loading, "%")}`;
    const { dead, low, high } = found.buses[element.bus ?? element.far ?? element.row];
    const volts =
      low === high ? amount(low, "pu") : `${amount(low, "pu")} to ${amount(high, "pu")}`;
    return `${element.name}\n${dead ? "Dead" : volts}`;
  }
}

/** The distance of a segment. */
function fromOrigin([x1, y1], [x2, y2]) {
  const [dx, dy] = [x2 - x1, y2 - y1];
  const along = Math.max(0, Math.min(1, -(x1 * dx + y1 * dy) / (dx * dx + dy * dy || 1)));
  return Math.hypot(x1 + along * dx, y1 + along * dy);
}

customElements.define("fs-map", OneLine);
