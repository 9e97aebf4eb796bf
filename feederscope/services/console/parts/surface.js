// A custom element that is one sharp canvas, with a tip that follows the pointer.

export class Surface extends HTMLElement {
  width = 0;
  height = 0;
  canvas = document.createElement("canvas");
  #tip = Object.assign(document.createElement("div"), { className: "tip", hidden: true });
  #observer = new ResizeObserver(() => this.#resize());

  connectedCallback() {
    this.append(this.canvas, this.#tip);
    this.#observer.observe(this);
  }

  disconnectedCallback() {
    this.#observer.disconnect();
  }

  #resize() {
    [this.width, this.height] = [this.clientWidth, this.clientHeight];
    this.canvas.width = Math.round(this.width * devicePixelRatio);
    this.canvas.height = Math.round(this.height * devicePixelRatio);
    this.draw();
  }

  /** A cleared context that counts in CSS pixels. */
  blank() {
    const context = this.canvas.getContext("2d");
    context.reset();
    context.scale(devicePixelRatio, devicePixelRatio);
    return context;
  }

  pointOf(event) {
    const box = this.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  tell(text, x, y) {
    const tip = this.#tip;
    tip.hidden = !text;
    if (!text) return;
    tip.textContent = text;
    const left = x + 14 + tip.offsetWidth > this.width ? x - 10 - tip.offsetWidth : x + 14;
    const top = Math.min(y + 12, this.height - tip.offsetHeight - 4);
    tip.style.translate = `${Math.max(left, 0)}px ${top}px`;
  }
}
