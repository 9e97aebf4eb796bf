// Views describe the page as plain objects, and `patch` brings the document into line with them.
// Strings only ever become text nodes, so no name from a user's file can be taken for markup.

const SVG = "http://www.w3.org/2000/svg";
const SVG_TAGS = new Set(["svg", "path"]);
const PROPERTIES = new Set(["value", "checked", "spec"]);
const described = new WeakMap();

/** `h("td.number", {title}, ...children)`. The attributes are optional. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const first = children[0];
  const isAttributes = first?.constructor === Object && !("children" in first);
  const attributes = isAttributes ? { ...children.shift() } : {};
  attributes.class = [...classes, attributes.class].filter(Boolean).join(" ") || null;
  const shown = children.flat(Infinity).filter((child) => child != null && child !== false);
  return { tag, attributes, children: shown };
}

/** Elements that stay keep their focus, scroll position and selection. */
export function patch(parent, children) {
  const nodes = [...parent.childNodes];
  const keyed = new Map(nodes.map((node) => [described.get(node)?.attributes.key, node]));
  const unkeyed = nodes.filter((node) => described.get(node)?.attributes.key == null);
  let next = 0;
  const wanted = children.map((child) => {
    const key = child.attributes?.key;
    return refreshed(key == null ? unkeyed[next++] : keyed.get(key), child);
  });
  const kept = new Set(wanted);
  for (const node of nodes) if (!kept.has(node)) node.remove();
  wanted.forEach((node, k) => {
    if (parent.childNodes[k] !== node) parent.insertBefore(node, parent.childNodes[k] ?? null);
  });
}

function refreshed(node, child) {
  if (typeof child !== "object") {
    if (node?.nodeType !== Node.TEXT_NODE) return document.createTextNode(child);
    if (node.data !== String(child)) node.data = child;
    return node;
  }
  if (node?.localName !== child.tag) node = created(child.tag);
  const before = described.get(node)?.attributes ?? {};
  described.set(node, child);
  if (!child.tag.includes("-")) patch(node, child.children); // a custom element has its own
  for (const name of Object.keys({ ...before, ...child.attributes })) {
    assign(node, name, child.attributes[name], before[name]);
  }
  return node;
}

function created(tag) {
  return SVG_TAGS.has(tag) ? document.createElementNS(SVG, tag) : document.createElement(tag);
}

function assign(node, name, value, before) {
  if (name === "key") return;
  if (name.startsWith("on")) node[name] = value ?? null;
  else if (PROPERTIES.has(name)) {
    const isBeingTyped = node === document.activeElement && value === before;
    if (!isBeingTyped && node[name] !== value) node[name] = value ?? "";
  } else if (value === before) return;
  else if (name === "style") node.style.cssText = value ?? "";
  else if (value == null || value === false) node.removeAttribute(name);
  else node.setAttribute(name, value === true ? "" : value);
}
