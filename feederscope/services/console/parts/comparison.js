// Two states of the feeder, side by side.

import { h } from "../core/dom.js";
import { LIMIT_UNITS, amount, count } from "../core/format.js";
import { link, table } from "./widgets.js";

const FIGURES = [
  ["Lowest voltage", "v_min_pu", (value) => amount(value, "pu")],
  ["Highest voltage", "v_max_pu", (value) => amount(value, "pu")],
  ["Load served", "load_kw", (value) => amount(value, "kW")],
  ["Losses", "loss_kw", (value) => amount(value, "kW")],
  ["Dead", "dead_buses", (value) => count(value.length ?? value, "bus", "buses")],
];

export function comparison(before, after) {
  const column = (title, side) => [title, ([, name, text]) => text(side[name]), "number"];
  const columns = [["", ([title]) => title], column("Before", before), column("After", after)];
  return table("Before and after", columns, FIGURES);
}

export function violationTable(label, rows, hasAfter = false) {
  const column = (title, name) => [
    title,
    (row) => amount(row[name], LIMIT_UNITS[row.quantity]),
    "number",
  ];
  const where = ["Where", (row) => [link(row.element), " ", h("span.quiet", row.phase)]];
  const values = hasAfter
    ? [column("Before", "value"), column("After", "after")]
    : [column("Value", "value")];
  return table(label, [where, column("Limit", "limit"), ...values], rows);
}
