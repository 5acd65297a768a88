// The page as a whole: polling, the header and its alarm, the view's URL, and the keys.

import { Charts } from "./charts.js";
import { ask, byId, clock, counted, element, fill, fillFrom, parseClock, start } from "./common.js";
import { Detail } from "./detail.js";
import { needsReview, Queue } from "./queue.js";
import { confirmForAll, sendVerdict, toast } from "./verdicts.js";

const POLL_MS = 2000;
const POLLS_HELD = 2; // how many polls in a row may be skipped while the daemon is scoring
const CONTEXT_SECONDS = 30 * 60; // how much of the chart is shown on each side of an episode

let pulse = start.pulse; // the server's answer to the last poll; see `pulse` in board.py
let loadedVersion = null;
let target = null; // what is open: the episode of {trade: uid}, or with {only: 1} that trade alone
let failure = null; // why the page is not up to date
let upToDateAt = pulse.clock;
let pollsHeld = 0;
let isJudgingSelection = false;
let urlTimer;
let updates = Promise.resolve();

const queue = new Queue({ choose: (trade) => open({ trade }), changed: writeUrlSoon });
const detail = new Detail({ open, close, recorded: goOn });
const charts = new Charts({
  pick: (row) => open({ row, only: 1 }, { zoom: false }),
  changed: writeUrlSoon,
});

async function open(wanted, { zoom = true, keepsNote = false } = {}) {
  target = { ...wanted };
  if (wanted.trade) queue.mark(wanted.trade);
  const subject = await detail.open(pulse.day, wanted, keepsNote);
  if (!subject) return;
  target = subject.target;
  queue.mark(target.trade);
  const [first, last] = subject.span;
  charts.focus(subject, zoom ? [first - CONTEXT_SECONDS, last + CONTEXT_SECONDS] : null);
}

function close() {
  target = null;
  detail.close();
  queue.mark(null);
  charts.focus(null);
  charts.zoom(null);
}

/** After a verdict, opens the episode's next print, or else the next item that awaits one. */
async function goOn(subject) {
  const { uids, target: judged } = subject;
  const place = queue.shown.indexOf(queue.holding(judged.trade));
  const later = queue.shown.slice(place + 1).map((item) => item.uid);
  const nextPrint = judged.only && uids[uids.indexOf(judged.trade) + 1];
  // Somebody who filters by a verdict, such as follow-up, is going through those items again.
  const awaits = (item) => queue.shown.includes(item) && (queue.filters.hasVerdict || needsReview(item));
  const firstLater = () => later.map((uid) => queue.holding(uid)).find(awaits);
  const openNext = ({ uid }) => open({ trade: uid }, { keepsNote: true });
  const stay = () => open(judged, { zoom: false, keepsNote: true });
  const asked = target;
  detail.suspend();
  // Usually the next item is known already, and need not wait for the list to be read again.
  if (!judged.only && firstLater()) return openNext(firstLater()).then(() => update());
  await update();
  if (target !== asked) return;
  if (nextPrint) return open({ trade: nextPrint, only: 1 }, { keepsNote: true });
  if (!queue.holding(judged.trade)?.is_reviewed) return stay();
  const next = firstLater() ?? queue.shown.find(needsReview);
  if (next) return openNext(next);
  return document.activeElement === byId("note") || byId("note").value ? stay() : close();
}

async function judgeSelection(verdict) {
  if (isJudgingSelection) return;
  isJudgingSelection = true;
  try {
    const items = queue.selection;
    const note = await confirmForAll(items, verdict);
    const trades = items.flatMap((item) => item.trades);
    const count = note === null ? null : await sendVerdict(trades, verdict, note);
    if (count === null) return;
    toast(count ? `Recorded “${verdict}” for ${counted(count, "trade")}.` : "Kept the other verdicts.");
    queue.select([]);
    close();
    await update();
  } catch (error) {
    toast(error.message);
  } finally {
    isJudgingSelection = false;
  }
}

/** Browsers limit how often the URL may change, and a mouse wheel is faster than that. */
function writeUrlSoon() {
  clearTimeout(urlTimer);
  urlTimer = setTimeout(writeUrl, 100);
}

function writeUrl() {
  const query = new URLSearchParams(queue.filters.settings);
  for (const name of ["trade", "only"]) if (target?.trade && target[name]) query.set(name, target[name]);
  for (const symbol of charts.chosenSymbols) query.append("symbol", symbol);
  if (charts.window) {
    query.set("from", clock(charts.window[0]));
    query.set("to", clock(charts.window[1]));
  }
  const text = query.toString().replaceAll("%3A", ":");
  const path = text || !start.follows_today ? `/day/${pulse.day}` : "/";
  history.replaceState(null, "", start.root + path + (text && `?${text}`));
}

function readUrl() {
  const query = new URLSearchParams(location.search);
  const [from, to] = [parseClock(query.get("from")), parseClock(query.get("to"))];
  const isZoomed = from !== null && to !== null && from < to;
  charts.restore(query.getAll("symbol"), isZoomed ? [from, to] : null);
  const trade = query.get("trade");
  if (trade) open(query.get("only") ? { trade, only: 1 } : { trade }, { zoom: !isZoomed });
}

/** Updates run one after another, so that a slow answer never replaces a newer one. */
function update({ known = null, isPoll = false } = {}) {
  updates = updates.then(async () => {
    try {
      const fresh = known ?? (await ask(`${pulse.day}/pulse`));
      // Wait while the daemon is scoring. The day would look half scored, and reading it would
      // slow the daemon down.
      if (isPoll && fresh.is_scoring && pollsHeld++ < POLLS_HELD) return;
      pollsHeld = 0;
      await load(fresh);
      [failure, upToDateAt] = [null, pulse.clock];
    } catch (error) {
      failure = error;
    }
    drawHeader();
  });
  return updates;
}

async function load(fresh) {
  pulse = fresh;
  if (start.follows_today && !target && pulse.day !== pulse.today) {
    location.assign(`${start.root}/`);
  }
  const drawn = charts.update(pulse);
  const listed = async () => {
    if (pulse.version === loadedVersion) return;
    const [episodes] = await Promise.all([ask(`${pulse.day}/episodes`), detail.refresh()]);
    queue.update(episodes);
    charts.setEpisodes(queue.episodes, detail.subject);
    loadedVersion = pulse.version;
  };
  await Promise.all([drawn, listed()]);
}

function drawHeader() {
  const { health, links, empty } = pulse;
  const state = failure ? { tone: "bad", label: "Not updating" } : health;
  fill(byId("day"), pulse.title);
  for (const id of ["earlier", "later", "report"]) {
    if (links[id]) byId(id).href = links[id];
    else byId(id).removeAttribute("href");
  }
  fill(byId("follow-ups"), pulse.follow_ups ? `Follow-ups (${pulse.follow_ups})` : "Follow-ups");
  byId("follow-ups").classList.toggle("bad", pulse.follow_ups > 0);
  byId("today").hidden = byId("not-today").hidden = pulse.day === pulse.today;
  Object.assign(byId("simulated"), { title: pulse.simulated, hidden: !pulse.simulated });
  fill(byId("state"), state.label).className = state.tone;
  fill(byId("clock"), `${upToDateAt} New York`);
  document.body.classList.toggle("stale", Boolean(failure));

  // An earlier day does not depend on the feed, so there the badge is warning enough.
  const alarm = failure ? staleAlarm() : pulse.day >= pulse.today && health.alarm;
  Object.assign(byId("alarm"), { hidden: !alarm, className: state.tone });
  fillFrom(byId("alarm"), alarm, () => alarm && [
    element("strong", {}, alarm.title),
    alarm.detail,
    alarm.link && element("a", { href: alarm.link }, "Sign in again"),
  ]);
  fillFrom(byId("findings"), health.findings, () =>
    health.findings.flatMap(({ name, text, is_sound }) => [
      element("dt", {}, name),
      element("dd", { className: is_sound ? "" : "bad" }, text),
    ]),
  );
  byId("empty").hidden = !empty;
  fillFrom(byId("empty"), empty, () => empty && [
    element("h2", {}, empty.title),
    element("p", { className: "muted" }, empty.detail),
    empty.link && element("p", {}, element("a", { href: empty.link }, empty.link_text)),
  ]);
  const count = queue.open.length ? `(${queue.open.length}) ` : "";
  document.title = `${alarm ? `⚠ ${state.label} · ` : ""}${count}TBA monitor · ${pulse.day}`;
}

function staleAlarm() {
  return {
    title: `This page has not updated since ${upToDateAt}.`,
    detail: `${failure.message} `,
    link: failure.status === 401 && location.href,
  };
}

function stepEpisode(step) {
  const episode = queue.beside(target?.trade, step);
  if (episode) open({ trade: episode.uid });
}

const KEYS = {
  j: () => stepEpisode(1),
  k: () => stepEpisode(-1),
  ArrowDown: () => stepEpisode(1),
  ArrowUp: () => stepEpisode(-1),
  ArrowRight: () => detail.stepPrint(1),
  ArrowLeft: () => detail.stepPrint(-1),
  e: () => detail.showWhole(),
  n: () => byId("note").focus(),
  x: () => queue.toggle(target?.trade),
  a: () => queue.toggleAll(),
  f: () => byId("filters").elements.sort.focus(),
  z: () => charts.zoom(null),
  Escape: () => (queue.selection.length ? queue.select([]) : close()),
  "[": () => byId("earlier").click(),
  "]": () => byId("later").click(),
  t: () => byId("today").click(),
  "?": () => byId("keys").showModal(),
};

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
  const isTyping = event.target.matches("input:not([type=checkbox])");
  const isInMenu = event.target.matches("select");
  if ((isTyping || isInMenu) && ["Enter", "Escape"].includes(event.key) && !event.isComposing) {
    event.preventDefault();
    return event.target.blur();
  }
  if (isTyping || (isInMenu && event.key.startsWith("Arrow"))) return;
  const verdict = /^[1-9]$/.test(event.key) && start.verdicts[event.key - 1];
  if (!verdict && !KEYS[event.key]) return;
  event.preventDefault();
  if (isInMenu) event.target.blur();
  if (!verdict) return KEYS[event.key]();
  if (event.repeat || isJudgingSelection) return; // a key held down must not judge every episode
  if (queue.selection.length) judgeSelection(verdict);
  else detail.record(verdict);
});
document.addEventListener("visibilitychange", () => document.hidden || update());
for (const button of byId("bulk-verdicts").children) button.onclick = () => judgeSelection(button.value);
byId("show-keys").onclick = KEYS["?"];

drawHeader();
const firstUpdate = update({ known: pulse });
readUrl();
await firstUpdate;
for (;;) {
  await new Promise((wake) => setTimeout(wake, POLL_MS));
  await update({ isPoll: true });
}
