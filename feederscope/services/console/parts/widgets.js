// The small pieces that every view is made of.

import { download } from "../core/api.js";
import { h } from "../core/dom.js";
import { number, sentence } from "../core/format.js";
import { inspect, state, update } from "../core/store.js";
import { icon } from "./icons.js";

const PAGE_ROWS = 100;
const pages = new Map();

export function card(title, tools, ...body) {
  const head = h("header", h("h2", title), h("div.tools", tools));
  return h("section.card", { key: title, "aria-label": title }, head, h("div.body", body));
}

export const section = (title, ...body) => h("section.part", { key: title }, h("h3", title), body);
export const empty = (...text) => h("p.empty", text);
export const hint = (...text) => h("p.hint", text);
export const tag = (level, text) => h("span.tag", { class: level }, icon(level), text);
export const callout = (level, ...text) =>
  h("div.callout", { class: level }, icon(level), h("div", text));

export function button(label, onclick, attributes = {}) {
  return h("button", { type: "button", onclick, ...attributes }, label);
}

export function iconButton(name, label, onclick) {
  return button(icon(name), onclick, { class: "square", title: label, "aria-label": label });
}

export function exportButton(path, query, name) {
  const save = () => download(path, query, `${state.feeder}-${name}.csv`);
  return button([icon("download"), "CSV"], save, { "aria-label": `Export ${name} as CSV` });
}

/** An element's name, which leads to it on the map. */
export function link(name) {
  return state.model.elements.has(name)
    ? button(name, () => inspect(name), { class: "link" })
    : name;
}

export function choice(label, options, chosen, onChoose) {
  const option = ([value, text]) =>
    button(text, () => onChoose(value), { "aria-pressed": String(value === chosen) });
  return h(
    "div.choice",
    { role: "group", "aria-label": label },
    Object.entries(options).map(option),
  );
}

/** `options` are pairs of value and text. */
export function select(label, options, value, onChoose) {
  const onchange = (event) => onChoose(event.target.value);
  const items = options.map(([each, text]) => h("option", { value: each }, text));
  return h("select", { "aria-label": label, value, onchange }, items);
}

export function input(label, value, onInput, attributes = {}) {
  const oninput = (event) => onInput(event.target.value);
  return h("input", { "aria-label": label, value: String(value), oninput, ...attributes });
}

/** A box for an element's name, which suggests those that match. */
export function nameInput(label, names, value, onInput) {
  const list = `names-${label.replaceAll(" ", "-")}`;
  const likely = names.filter((name) => name.includes(value.toLowerCase())).slice(0, 30);
  return [
    input(label, value, onInput, {
      list,
      placeholder: label,
      spellcheck: "false",
      autocomplete: "off",
    }),
    h(
      "datalist",
      { id: list },
      likely.map((name) => h("option", { value: name })),
    ),
  ];
}

export const field = (label, ...control) => h("label.field", h("span", label), control);

export function facts(pairs) {
  return h(
    "dl.facts",
    pairs.filter(Boolean).map(([name, value]) => [h("dt", name), h("dd", value)]),
  );
}

export function figures(pairs) {
  return h(
    "dl.figures",
    pairs.map(([name, value]) => h("div", h("dt", name), h("dd", value))),
  );
}

/** Columns are `[title, cell, className]`. Long tables grow a page at a time. */
export function table(label, columns, rows, rowAttributes = () => ({})) {
  const most = pages.get(label) ?? PAGE_ROWS;
  const cells = (row) => columns.map(([, cell, kind]) => h("td", { class: kind }, cell(row)));
  const more = () => {
    pages.set(label, most + PAGE_ROWS);
    update();
  };
  return [
    h(
      "table",
      { "aria-label": label },
      h(
        "thead",
        h(
          "tr",
          columns.map(([title, , kind]) => h("th", { class: kind }, title)),
        ),
      ),
      h(
        "tbody",
        rows.slice(0, most).map((row) => h("tr", rowAttributes(row), cells(row))),
      ),
    ),
    rows.length > most && h("p.more", button(`Show more of ${number(rows.length, 0)} rows`, more)),
  ];
}

/** What a resource or a job holds, or why it holds nothing. */
export function outcome({ value, error, loading }, render, idle = null) {
  if (error) return callout("warning", sentence(error));
  if (value) return render(value);
  return loading ? h("p.empty", { role: "status" }, h("i.spinner"), "Working…") : idle;
}
