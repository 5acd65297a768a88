// What the page's parts share: building elements, asking the server, and a trader's notation.

export const start = JSON.parse(document.getElementById("start").textContent);
export const byId = (id) => document.getElementById(id);

const PATIENCE_MS = 10_000;

/** A child that is a string becomes text, never markup. One that is null or false is left out. */
export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  return fill(made, ...children);
}

export function fill(parent, ...children) {
  parent.replaceChildren(...children.flat().filter(Boolean));
  return parent;
}

const shown = new WeakMap();

/** Rebuilds the children only if `facts` have changed, since that loses a click or selected text. */
export function fillFrom(parent, facts, build) {
  const text = JSON.stringify(facts);
  if (shown.get(parent) !== text) fill(parent, build());
  shown.set(parent, text);
}

/** Fetches JSON. A refusal throws an error with the server's message, `status` and any JSON as `facts`. */
export async function ask(path, query = {}, body = undefined) {
  const headers = { Accept: "application/json", "Content-Type": "application/json" };
  // A verdict waits for the database's write lock; giving up would hide whether it was recorded.
  const options = body
    ? { method: "POST", body: JSON.stringify(body) }
    : { signal: AbortSignal.timeout(PATIENCE_MS) };
  const url = `${start.root}/api/${path}?${new URLSearchParams(query)}`;
  const answer = await fetch(url, { headers, ...options }).catch(() => {
    throw new Error("The server does not answer.");
  });
  if (answer.ok) return answer.json();
  const type = answer.headers.get("Content-Type");
  const facts = type === "application/json" ? await answer.json() : null;
  const isOurs = type?.startsWith("text/plain");
  const cause = isOurs ? (await answer.text()).trim() : `The server answered ${answer.status}.`;
  throw Object.assign(new Error(cause), { status: answer.status, facts });
}

const two = (number) => String(number).padStart(2, "0");
const grouped = (number, digits = 0) =>
  String(Number(number.toFixed(digits))).replace(/(?<!\..*)\B(?=(\d{3})+\b)/g, ",");

export const counted = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;

/** Times are seconds since midnight on a New York clock, whatever the browser's zone. */
export function clock(seconds) {
  const whole = Math.floor(seconds);
  return [whole / 3600, (whole / 60) % 60, whole % 60].map((n) => two(Math.floor(n))).join(":");
}

export function parseClock(text) {
  const parts = /^(\d\d?):(\d\d)(?::(\d\d))?$/.exec(text ?? "");
  return parts ? parts[1] * 3600 + parts[2] * 60 + Number(parts[3] ?? 0) : null;
}

// The axes and the tooltip format their own values, so these functions repeat market/wording.py.
// A test checks that the two agree.

export function in32nds(points) {
  if (points <= -1 / 256 && points > -1e6) return String(Number(points.toPrecision(7)));
  if (!(points >= 1 / 256 && points < 1e6)) return String(Number(points.toPrecision(3)));
  const exact = points * 256;
  const steps = exact % 1 === 0.5 ? 2 * Math.round(exact / 2) : Math.round(exact);
  const eighths = { 0: "", 4: "+" }[steps % 8] ?? steps % 8;
  return `${Math.floor(steps / 256)}-${two(Math.floor((steps % 256) / 8))}${eighths}`;
}

export function richOrCheap(ticks) {
  const size = Math.abs(ticks);
  if (size < 0.05) return "at fair";
  const digits = size < 100 ? 1 : 0;
  const style = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  const figure = size.toLocaleString("en-US", { ...style, roundingMode: "halfEven" });
  return `${figure} ticks ${ticks > 0 ? "rich" : "cheap"}`;
}

export const wideOrNarrow = (ticks) => richOrCheap(ticks).replace("rich", "wide").replace("cheap", "narrow");

export function face(size, isCapped) {
  return (size >= 1e6 ? `${grouped(size / 1e6, 3)}MM` : grouped(size)) + (isCapped ? "+" : "");
}
