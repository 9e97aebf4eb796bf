// The console: a header, a banner for anything but live data, one view, and the time slider.

import { h, patch } from "./core/dom.js";
import { drawWith, show, shown, state, update } from "./core/store.js";
import { follow } from "./core/stream.js";
import { applyTheme } from "./core/theme.js";
import { callout, empty } from "./parts/widgets.js";
import { banner, currency } from "./views/banner.js";
import { header } from "./views/header.js";
import { offered } from "./views/index.js";
import { signIn } from "./views/sign-in.js";
import { goLive, timeline } from "./views/timeline.js";

function page() {
  const picture = state.model && shown();
  const view = offered().find((each) => each.name === state.view) ?? offered()[0];
  const body = picture ? view.render(picture) : empty("Connecting to the daemon…");
  return [
    header(view),
    banner(),
    h(
      "main",
      { key: view.name, class: `${view.name} is-${currency()}` },
      state.connection === "locked" ? signIn() : body,
    ),
    picture && timeline(),
    state.notice &&
      h(
        "div.notice",
        { key: "notice", role: "alert" },
        callout("warning", `Not done: ${state.notice.message}`),
      ),
  ].filter(Boolean);
}

/** `#feeder/view` */
function route() {
  const [feeder, view = "overview"] = location.hash.slice(1).split("/");
  update({ view });
  const name = new URLSearchParams(`name=${feeder}`).get("name");
  if (!state.feeder || (name && name !== state.feeder)) follow(name);
}

function shortcut(event) {
  const isTyping = event.target.matches("select, input:not([type=range], [type=checkbox])");
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey || !state.model) return;
  const view = offered()[Number(event.key) - 1];
  if (view) show(view.name);
  else if (event.key === "l") goLive();
  else if (event.key === "Escape") update({ selected: null, panel: "summary" });
  else if (event.key === "/") {
    show("overview");
    draw();
    document.getElementById("search").focus();
  } else return;
  event.preventDefault();
}

function draw() {
  patch(document.getElementById("app"), page());
  const waiting = state.live?.alarms.filter((alarm) => !alarm.acknowledged).length;
  document.title = `${waiting ? `(${waiting}) ` : ""}${state.feeder ? `${state.feeder} · ` : ""}feederscope`;
}

drawWith(draw);
applyTheme();
addEventListener("hashchange", route);
addEventListener("keydown", shortcut);
route();
