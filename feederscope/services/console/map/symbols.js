// The map's symbols, each drawn about the origin with the stroke and fill already chosen.

function outline(context, path, isSolid) {
  const paper = context.fillStyle;
  if (isSolid) context.fillStyle = context.strokeStyle;
  context.fill(path);
  context.stroke(path);
  context.fillStyle = paper;
}

const circle = (x, r) => `M${x - r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;

/** `offset` moves a symbol off its bus, on a short lead, so that several can share one. */
export const SYMBOLS = {
  source: { name: "Source", body: circle(0, 10), detail: "M-6 0q3-7 6 0t6 0", room: 22 },
  switch: { name: "Switch closed", body: "M-5-5h10v10h-10z", solid: true, room: 12 },
  regulator: { name: "Regulator", body: circle(0, 6.5), detail: "M-8 8L8-8M3-8h5v5", room: 18 },
  transformer: { name: "Transformer", body: circle(-3, 5) + circle(3, 5), room: 16 },
  capacitor: {
    name: "Capacitor",
    body: "M-6-3h12v1h-12zM-6 2h12v1h-12z",
    offset: [13, 14],
    room: 14,
  },
  der: {
    name: "DER",
    body: "M0-8l8 8l-8 8l-8-8z",
    detail: "M1.5-4l-4 4h5l-4 4",
    offset: [15, 0],
    room: 16,
  },
  meter: {
    name: "Meter",
    body: circle(0, 4.5),
    detail: "M0 0l2.5-2.5",
    offset: [-10, -10],
    room: 9,
  },
  load: { name: "Load", body: "M-3-2h6l-3 5z", solid: true, offset: [-7, 9], room: 7 },
};

const paths = new Map(
  Object.entries(SYMBOLS).map(([shape, { body, detail }]) => [
    shape,
    [new Path2D(body), new Path2D(detail)],
  ]),
);
const STRUCK_OUT = new Path2D("M-6 7L6-7");

export function drawSymbol(context, shape, isOpen) {
  const [body, detail] = paths.get(shape);
  outline(context, body, SYMBOLS[shape].solid && !isOpen);
  context.stroke(detail);
  if (isOpen && shape !== "switch") context.stroke(STRUCK_OUT);
}
