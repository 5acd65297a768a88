// The day's list: episodes to review, then follow-ups, reviewed episodes, and flags that cleared.

import { byId, counted, element, fill, fillFrom } from "./common.js";
import { Filters } from "./filters.js";

const ROWS_AT_A_TIME = 200;
const HEADINGS = [null, "Follow-ups", "Reviewed", "No longer flagged"];

const caution = (text) => element("span", { className: "caution" }, text);
const tag = (text, kind = "") => [" ", element("span", { className: `tag ${kind}` }, text)];
const isCleared = (item) => "outcome" in item;

/** The item's place in HEADINGS. */
function sectionOf(item) {
  if (!item.is_reviewed && !isCleared(item)) return 0;
  if (item.awaits_follow_up) return 1;
  return isCleared(item) ? 3 : 2;
}

export const needsReview = (item) => sectionOf(item) === 0;

export class Queue {
  episodes = []; // all that are still flagged, even those that a filter hides
  shown = []; // the items that pass the filters, in the order of the list
  filters = new Filters(() => this.#refilter());
  #items = [];
  #byTrade = new Map(); // each trade's item, by the trade's uid
  // Items as they were when they were selected. A verdict covers no print that joined one later.
  #selection = [];
  #known = null; // every flagged trade that has been listed
  #unseen = new Set(); // those flagged since the page opened, until they are looked at
  #limit = ROWS_AT_A_TIME;
  #chosen = null;
  #rows = new Map();
  #actions;

  /** `actions` has `choose(uid)`, for a click on a row, and `changed()`, for the URL. */
  constructor(actions) {
    this.#actions = actions;
    byId("select-all").onclick = () => this.toggleAll();
  }

  get open() {
    return this.episodes.filter(needsReview);
  }

  get selection() {
    return this.#selection;
  }

  holding(uid) {
    return this.#byTrade.get(uid);
  }

  /** The item `step` rows from the one that holds this trade, or else the first. */
  beside(uid, step) {
    const place = this.shown.indexOf(this.holding(uid));
    return this.shown[place < 0 ? 0 : place + step];
  }

  update({ summary, episodes, cleared }) {
    this.episodes = episodes;
    this.#items = [...episodes, ...cleared];
    this.#byTrade = new Map(this.#items.flatMap((item) => item.uids.map((uid) => [uid, item])));
    this.#selection = this.#selection.filter(({ uid }) => this.holding(uid));
    const uids = episodes.flatMap((episode) => episode.uids);
    for (const uid of uids) if (this.#known && !this.#known.has(uid)) this.#unseen.add(uid);
    this.#known = new Set([...(this.#known ?? []), ...uids]);
    fillFrom(byId("summary"), summary, () => [
      element("h2", { className: summary.tone }, summary.title),
      // The count of unscored trades comes and goes in each cycle. On a line of its own, it would
      // make the list jump.
      element("p", {}, summary.detail, summary.caveat && [" · ", caution(summary.caveat)]),
      element("p", {}, summary.dollars),
      ...summary.closed_days.map(({ text, link }) =>
        element("p", {}, element("a", { href: link, className: "bad" }, text)),
      ),
    ]);
    this.filters.offer(this.#items);
    this.#arrange();
    this.#draw();
  }

  mark(uid) {
    this.#chosen = uid;
    const item = this.holding(uid);
    for (const seen of item?.uids ?? []) this.#unseen.delete(seen);
    this.#limit = Math.max(this.#limit, this.shown.indexOf(item) + 1);
    this.#draw();
    byId("episodes").querySelector("[aria-current=true]")?.scrollIntoView({ block: "nearest" });
  }

  /** Selects the item that holds this trade, or takes it out of the selection. */
  toggle(uid) {
    const item = this.holding(uid);
    if (!this.shown.includes(item)) return;
    const others = this.#selection.filter((each) => this.holding(each.uid) !== item);
    this.select(others.length < this.#selection.length ? others : [...others, item]);
  }

  /** Selects the shown episodes that need review. Under a verdict's filter, it selects all shown. */
  toggleAll() {
    const all = this.filters.hasVerdict ? this.shown : this.shown.filter(needsReview);
    this.select(this.#selection.length ? [] : all);
  }

  select(items) {
    this.#selection = items;
    this.#draw();
  }

  #arrange() {
    this.shown = this.filters.apply(this.#items).sort((a, b) => sectionOf(a) - sectionOf(b));
  }

  /** What a filter hides leaves the selection, so that nothing out of sight gets a verdict. */
  #refilter() {
    this.#arrange();
    const shown = new Set(this.shown);
    this.select(this.#selection.filter(({ uid }) => shown.has(this.holding(uid))));
    byId("episodes").scrollTop = 0;
    this.#actions.changed();
  }

  #draw() {
    const chosen = this.holding(this.#chosen);
    const selected = new Set(this.#selection.map(({ uid }) => this.holding(uid)));
    const listed = this.shown.slice(0, this.#limit);
    const earlier = this.#rows;
    this.#rows = new Map();
    const rows = listed.flatMap((item, place) => {
      const isNew = !item.is_reviewed && item.uids.some((uid) => this.#unseen.has(uid));
      const facts = JSON.stringify([item, isNew]);
      const row = earlier.get(facts) ?? this.#row(item, isNew);
      row.ariaCurrent = item === chosen;
      row.firstChild.checked = selected.has(item);
      this.#rows.set(facts, row);
      const section = sectionOf(item);
      const begins = section !== (place ? sectionOf(listed[place - 1]) : 0);
      return [begins && element("h3", {}, HEADINGS[section]), row];
    });
    const left = this.shown.length - listed.length;
    const onclick = () => {
      this.#limit += ROWS_AT_A_TIME;
      this.#draw();
    };
    fill(byId("episodes"), rows, left > 0 && element("button", { className: "link", onclick }, `${left} more`));
    this.#drawBar();
  }

  #drawBar() {
    const hidden = this.#items.length - this.shown.length;
    const count = this.#selection.length;
    byId("list-bar").hidden = !this.#items.length;
    fill(byId("select-all"), count ? `${counted(count, "episode")} selected: clear` : "Select all (a)");
    fill(byId("show-all"), `${hidden} hidden: show all`).hidden = !hidden;
    byId("bulk-verdicts").hidden = !count;
  }

  #row(item, isNew) {
    // A real link, so that it can be copied, or opened in another tab.
    const onclick = (event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      this.#actions.choose(item.uid);
    };
    const kind = isCleared(item) ? "cleared" : item.is_reviewed ? "episode reviewed" : "episode";
    const link = { className: kind, href: item.link, title: item.description ?? "", onclick };
    const box = { type: "checkbox", ariaLabel: `Select ${item.symbol}, ${item.terms}` };
    return element(
      "div",
      { className: "row" },
      element("input", { ...box, onchange: () => this.toggle(item.uid) }),
      element("a", link, isCleared(item) ? clearedCells(item) : episodeCells(item, isNew)),
    );
  }
}

function episodeCells(episode, isNew) {
  return [
    element("span", {}, element("strong", {}, episode.symbol), isNew && tag("new", "new")),
    element("span", { className: "ticks" }, episode.distance),
    element("span", {}, episode.terms),
    element("span", { className: "dollars" }, episode.dollars),
    element("span", { className: "muted" }, episode.kind),
    element("span", { className: "muted" }, episode.verdict ? tag(episode.verdict) : episode.size),
  ];
}

function clearedCells({ symbol, outcome, terms, verdict }) {
  return [symbol, outcome, terms, verdict && tag(verdict)].map((cell) => element("span", {}, cell));
}
