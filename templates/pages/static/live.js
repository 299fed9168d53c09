// Keeps the page up to date by fetching its own address and changing only what differs.
const PAUSE_MS = 1500;
const PAUSE_PER_COST = 5; // a slow page must not take a core from the simulations
const drawn = new WeakMap();
const failedImports = { plots: 0, snapshot: 0 };
let shownVersion = null;

// Elements are matched by id, or else by position. What is inside [data-own] is drawn here.
function morph(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.hasAttribute("data-own") || old.isEqualNode(fresh)) return;
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  const byId = new Map([...old.children].filter((x) => x.id).map((x) => [x.id, x]));
  const unnamed = [...old.childNodes].filter((x) => !x.id);
  const wanted = [...fresh.childNodes].map((child) => {
    const match = child.id ? byId.get(child.id) : unnamed.shift();
    if (match?.nodeName !== child.nodeName) return child;
    morph(match, child);
    return match;
  });
  const kept = new Set(wanted);
  [...old.childNodes].filter((x) => !kept.has(x)).forEach((x) => x.remove());
  let place = old.firstChild;
  for (const child of wanted) {
    if (child === place) place = place.nextSibling;
    else old.insertBefore(child, place);
  }
}

// A browser remembers that a module failed to load, so each new try needs a new address.
async function load(name) {
  try {
    return await import(`./${name}.js${failedImports[name] ? `?try=${failedImports[name]}` : ""}`);
  } catch (error) {
    failedImports[name] += 1;
    throw error;
  }
}

// Draws those that are new or have changed. One that fails is tried again at the next refresh.
async function drawFigures() {
  const failed = new Set();
  for (const target of document.querySelectorAll("[data-own]")) {
    const text = target.parentElement.querySelector("script").textContent;
    if (drawn.get(target) === text || target.closest("details:not([open])")) continue;
    const name = target.matches(".snapshot") ? "snapshot" : "plots";
    try {
      await (await load(name)).draw(target, JSON.parse(text));
      drawn.set(target, text);
      target.classList.remove("undrawn");
    } catch (error) {
      if (!failed.has(name)) console.error(error);
      failed.add(name);
      target.classList.add("undrawn");
    }
  }
}

function warn(message) {
  const alert = document.getElementById("alert");
  alert.textContent = message && `${message} What is shown below may be out of date.`;
  alert.hidden = !message;
}

async function refresh() {
  let response, text;
  try {
    response = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
    text = await response.text();
  } catch {
    return warn("The dashboard does not answer. This page will carry on once it is back.");
  }
  const version = response.headers.get("ETag");
  if (response.ok && version === shownVersion) {
    warn("");
    return drawFigures();
  }
  const fresh = new DOMParser().parseFromString(text, "text/html");
  if (!response.ok && !document.getElementById("refusal")) {
    return warn(fresh.getElementById("refusal")?.textContent ?? `Error ${response.status}.`);
  }
  warn("");
  shownVersion = version;
  document.title = fresh.title;
  morph(document.querySelector("main"), fresh.querySelector("main"));
  await drawFigures();
}

// Empty fields stay out of the address, which people share.
document.addEventListener("formdata", ({ formData }) => {
  for (const [name, value] of [...formData]) if (value === "") formData.delete(name);
}, true);

// Going back must not bring back what was typed into the form, which the rows know nothing of.
addEventListener("pageshow", ({ persisted }) => persisted && document.getElementById("filters")?.reset());

document.addEventListener("toggle", drawFigures, true);

// Paper cannot be unfolded.
addEventListener("beforeprint", () => {
  const closed = [...document.querySelectorAll("details:not([open])")];
  closed.forEach((details) => (details.open = true));
  addEventListener("afterprint", () => closed.forEach((details) => (details.open = false)), { once: true });
});

async function keepUp() {
  const began = performance.now();
  try {
    if (!document.hidden) await refresh();
  } finally {
    const pause = Math.max(PAUSE_MS, PAUSE_PER_COST * (performance.now() - began));
    setTimeout(keepUp, Math.min(pause, 15000));
  }
}

drawFigures().then(() => setTimeout(keepUp, PAUSE_MS));
