// A feeder's network, indexed for the map and the search.

import { rowsOf } from "./format.js";

export class Model {
  constructor(network) {
    Object.assign(this, {
      vMin: network.v_min_pu,
      vMax: network.v_max_pu,
      taps: new Map(Object.entries(network.taps)),
      ders: new Map(network.ders.map((der) => [der.element, der])),
      buses: rowsOf(network.buses),
      nodes: rowsOf(network.nodes),
      branches: rowsOf(network.branches),
      devices: rowsOf(network.devices),
    });
    this.buses.forEach((bus, row) => {
      const label = bus.name;
      Object.assign(bus, {
        row,
        label,
        name: `bus.${label}`,
        kind: "bus",
        nodes: [],
        branches: [],
      });
    });
    this.nodes.forEach((node, row) => {
      if (isPhase(node.phase)) this.buses[node.bus].nodes.push(row);
    });
    this.branches.forEach((branch, row) => {
      const [near, far] = [this.buses[branch.near], this.buses[branch.far]];
      Object.assign(branch, { row, x: (near.x + far.x) / 2, y: (near.y + far.y) / 2 });
      near.branches.push(branch);
      far.branches.push(branch);
    });
    for (const device of this.devices) {
      Object.assign(device, { x: this.buses[device.bus].x, y: this.buses[device.bus].y });
    }
    const reported = this.buses.filter((bus) => bus.nodes.length);
    const all = [...reported, ...this.branches, ...this.devices];
    this.elements = new Map(all.map((element) => [element.name, element]));
  }

  ofKind(...kinds) {
    return [...this.elements.values()].filter((each) => kinds.includes(each.kind));
  }

  /** Those whose own name starts with the text come first, and the shorter before the longer. */
  search(text, most) {
    const wanted = text.trim().toLowerCase();
    const rank = (name) => name.length - 1000 * `.${name}`.includes(`.${wanted}`);
    const found = wanted ? [...this.elements.keys()].filter((name) => name.includes(wanted)) : [];
    return found.sort((a, b) => rank(a) - rank(b)).slice(0, most);
  }

  /** Each bus that a source reaches, with its parent and its distance, parents first. */
  tree(closed) {
    const byLength = this.branches.some((branch) => branch.length_km > 0);
    const reached = new Map(this.ofKind("source").map(({ bus }) => [bus, { distance: 0 }]));
    for (const [row, { distance }] of reached) {
      for (const branch of this.buses[row].branches) {
        const next = branch.near === row ? branch.far : branch.near;
        if (!closed[branch.row] || reached.has(next)) continue;
        reached.set(next, { parent: row, distance: distance + (byLength ? branch.length_km : 1) });
      }
    }
    return { reached, byLength };
  }
}

export const isPhase = (phase) => phase === "a" || phase === "b" || phase === "c";
