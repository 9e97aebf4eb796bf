// Light or dark, and the stylesheet's colours for what is drawn on a canvas.

import { state, update } from "./store.js";

const dark = matchMedia("(prefers-color-scheme: dark)");
const colours = new Map();

export function applyTheme() {
  const theme = localStorage.getItem("theme") ?? (dark.matches ? "dark" : "light");
  document.documentElement.dataset.theme = theme;
  colours.clear();
  update({ theme });
}

export function toggleTheme() {
  localStorage.setItem("theme", state.theme === "dark" ? "light" : "dark");
  applyTheme();
}

export function colour(name) {
  if (!colours.has(name)) {
    colours.set(name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`));
  }
  return colours.get(name);
}

export const font = (size, weight = 400) => `${weight} ${size}px ${colour("font")}`;

dark.addEventListener("change", applyTheme);
