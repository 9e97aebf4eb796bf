// Asking for a token. It is kept until the tab closes.

import { h } from "../core/dom.js";
import { state } from "../core/store.js";
import { follow } from "../core/stream.js";
import { callout, card, field, hint } from "../parts/widgets.js";

export function signIn() {
  const onsubmit = (event) => {
    event.preventDefault();
    const token = event.target.elements.token.value.trim();
    // A header cannot carry other characters, and no token has them.
    if (token) sessionStorage.setItem("token", token.replace(/[^\x20-\x7e]/g, "?"));
    else sessionStorage.removeItem("token");
    follow(state.feeder);
  };
  const form = h(
    "form.stack",
    { onsubmit },
    sessionStorage.getItem("token") && callout("warning", "The daemon did not take that token."),
    hint("The operator token lets you acknowledge alarms and approve advice."),
    field(
      "Token",
      h("input", { name: "token", type: "password", autocomplete: "current-password" }),
    ),
    h("button.primary", "Continue"),
  );
  return h("div.sign-in", card("Sign in", null, form));
}
