// Each DER's estimated operating point on its IEEE 1547 curves.

import { ofFeeder } from "../core/api.js";
import { h } from "../core/dom.js";
import { amount, capital, count, derMode, estimated, rowsOf, words } from "../core/format.js";
import { local, shownTime, state } from "../core/store.js";
import { chart, key } from "../parts/chart.js";
import { button, card, empty, exportButton, facts, input, link, tag } from "../parts/widgets.js";

const PAGE = 24;
const V_RANGE_PU = [0.9, 1.12];
const [settings, set] = local({ text: "", most: PAGE });

export function ders(picture) {
  const off = new Set(
    picture.findings
      .filter((each) => each.kind === "der_off_curve")
      .flatMap((each) => each.elements),
  );
  const all = rowsOf(picture.tables.ders);
  const rows = all
    .filter((der) => der.element.includes(settings.text.trim().toLowerCase()))
    .sort((a, b) => off.has(b.element) - off.has(a.element));
  const tools = all.length > 0 && [
    h(
      "span.quiet",
      `${count(all.length, "unit")}, ${amount(
        all.reduce((sum, der) => sum + (der.p_kw ?? NaN), 0),
        "kW",
      )} in all`,
    ),
    input("Filter the DERs", settings.text, (text) => set({ text }), {
      type: "search",
      placeholder: "Name",
    }),
    exportButton(ofFeeder("tables/ders"), { time: shownTime() }, "ders"),
  ];
  return card(
    "Distributed energy resources",
    tools,
    rows.length > 0 &&
      h(
        "div.legend",
        key("Curve", { colour: "normal-2" }),
        key("Estimated", { kind: "dots", colour: "accent" }),
        key("What its settings call for", { kind: "rings", colour: "normal-2" }),
      ),
    rows.length
      ? h(
          "div.tiles",
          rows.slice(0, settings.most).map((der) => tile(der, off.has(der.element))),
        )
      : empty(picture.nodes ? "No DER." : "There is no estimate."),
    rows.length > settings.most &&
      h(
        "p.more",
        button("Show more", () => set({ most: settings.most + PAGE })),
      ),
  );
}

function tile(der, isOff) {
  const rating = state.model.ders.get(der.element);
  const isOut = der.limit === "dead" || der.limit === "ceased";
  const standing = isOff
    ? tag("warning", "Off its curve")
    : der.limit
      ? tag(isOut ? "warning" : "info", isOut ? capital(der.limit) : `At its ${words(der.limit)}`)
      : null;
  const nameplate =
    rating &&
    `${amount(rating.kva, "kVA", 0)}${rating.category ? `, category ${rating.category}` : ""}`;
  return h(
    "article.tile",
    { key: der.element },
    h("div.title", h("h3", link(der.element)), standing ?? h("span.quiet", nameplate)),
    rating && h("div.curves", curves(der, rating, isOut)),
    facts([
      ["P", `${estimated(der.p_kw, der.sigma_kw, "kW")} of ${amount(der.available_kw, "kW")}`],
      ["Q", `${estimated(der.q_kvar, der.sigma_kvar, "kvar")} at ${amount(der.v_pu, "pu", 3)}`],
      ["Mode", derMode(der.mode)],
    ]),
  );
}

function curves(der, rating, isOut) {
  const { volt_var, watt_var, volt_watt, kva, rated_kw, rated_charge_kw } = rating;
  const isDrawn = !isOut && der.p_kw != null;
  const plot = (title, corners, x, y, [now, wanted]) => {
    const point = ([across, up]) => ({
      x: across,
      y: up,
      tip: () => `${amount(across, x.unit)}\n${amount(up, y.unit)}`,
    });
    const series = [
      { colour: "normal-2", points: corners.map(point), width: 2 },
      { kind: "rings", colour: "normal-2", points: isDrawn ? [point(wanted)] : [], width: 1.2 },
      { kind: "dots", colour: "accent", points: isDrawn ? [point(now)] : [], radius: 4 },
    ];
    return chart(`${title} of ${der.element}`, {
      series,
      x: { label: x.unit, margin: 0.04 },
      y: { label: `${title}, ${y.unit}`, least: kva / 5, margin: 0.12 },
    });
  };
  const levelled = (curve, base) => {
    const ends = [
      [Math.min(V_RANGE_PU[0], curve[0][0]), curve[0][1]],
      ...curve,
      [Math.max(V_RANGE_PU[1], curve.at(-1)[0]), curve.at(-1)[1]],
    ];
    return ends.map(([v, share]) => [v, share * base]);
  };
  const [pu, kw, kvar] = [{ unit: "pu" }, { unit: "kW" }, { unit: "kvar" }];
  const atPower = [
    [der.p_kw, der.q_kvar],
    [der.curve_p_kw, der.curve_q_kvar],
  ];
  const plots = [];
  if (volt_var) {
    const base = volt_var.base === "kva" ? kva : Math.sqrt(Math.max(0, kva ** 2 - der.p_kw ** 2));
    plots.push(
      plot("Volt-var", levelled(volt_var.curve, base), pu, kvar, [
        [der.v_pu, der.q_kvar],
        [der.v_pu, der.curve_q_kvar],
      ]),
    );
  } else if (watt_var) {
    const corners = watt_var.curve.map(([p, q]) => [
      p * (p < 0 ? rated_charge_kw : rated_kw),
      q * kva,
    ]);
    plots.push(
      plot(
        "Watt-var",
        corners.filter((_, k) => rated_charge_kw || watt_var.curve[k][0] >= 0),
        kw,
        kvar,
        atPower,
      ),
    );
  } else {
    const slope =
      Math.sign(rating.power_factor) * Math.tan(Math.acos(Math.abs(rating.power_factor)));
    const corners = [-rated_charge_kw, rated_kw].map((p) => [p, rating.kvar ?? p * slope]);
    plots.push(
      plot(rating.kvar == null ? "Power factor" : "Constant Q", corners, kw, kvar, atPower),
    );
  }
  if (volt_watt) {
    const base = volt_watt.base === "rated" ? rated_kw : der.available_kw;
    plots.push(
      plot("Volt-watt", levelled(volt_watt.curve, base), pu, kw, [
        [der.v_pu, der.p_kw],
        [der.v_pu, der.curve_p_kw],
      ]),
    );
  }
  return plots;
}
