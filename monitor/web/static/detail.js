// The panel that explains one trade or episode, and takes the verdict on it.
// Its *subject* is what the server says of that trade or episode; see `subject` in review_queue.py.

import { ask, byId, counted, element, fill, fillFrom } from "./common.js";
import { reviewer, sendVerdict, toast } from "./verdicts.js";

export class Detail {
  subject = null; // what is on the screen; null while another is on its way
  #turn = 0; // counts the subjects asked for, so that a slow answer about an earlier one is dropped
  #isSaving = false;
  #noteIsFor = []; // the uids of the episode for which the note was begun
  // Each trade's latest review when the subject was opened. One that came later may have gone
  // unnoticed even if it is on the screen by now, so a verdict asks before replacing it.
  #knownReviews = new Map();
  #actions;

  /** `actions` has `open(target, options)`, `close()` and `recorded(subject)`. */
  constructor(actions) {
    this.#actions = actions;
    byId("close").onclick = actions.close;
    for (const button of byId("verdicts").children) {
      // The second click of a double click would judge the next episode unseen.
      button.onclick = (event) => event.detail < 2 && this.record(button.value);
    }
  }

  /** Shows `target`: {trade or row, only}. Gives null if another was asked for meanwhile. */
  async open(day, target, keepsNote) {
    // The old note is cleared now. By the time the answer comes, the reviewer may have begun a new one.
    if (!keepsNote && !this.#noteIsFor.includes(target.trade)) byId("note").value = "";
    const turn = ++this.#turn;
    this.#setSubject(null);
    this.#refuse("");
    byId("detail").hidden = false;
    try {
      const subject = await ask(`${day}/explanation`, target);
      if (turn !== this.#turn) return null;
      this.#noteIsFor = subject.uids;
      this.#knownReviews = new Map(subject.trades.map((trade) => [trade.row, trade.last_review]));
      this.#draw(subject);
      byId("explanation").scrollTop = 0;
      return subject;
    } catch (error) {
      if (turn !== this.#turn) return null;
      for (const id of ["subject", "scope", "explanation"]) fillFrom(byId(id), null, () => []);
      this.#refuse(error.message);
      return null;
    }
  }

  /** Brings what is shown up to date, as later trades change its score. */
  async refresh() {
    const [turn, shown] = [this.#turn, this.subject];
    if (!shown) return;
    try {
      const subject = await ask(`${shown.day}/explanation`, shown.target);
      if (turn === this.#turn) this.#draw(subject);
    } catch (error) {
      if (error.status !== 404) throw error;
      if (turn !== this.#turn) return;
      this.#setSubject(null);
      this.#refuse(error.message);
    }
  }

  /** Disables the verdict buttons until another subject is opened. */
  suspend() {
    this.#turn++;
    this.#setSubject(null);
  }

  close() {
    this.suspend();
    byId("detail").hidden = true;
  }

  /** Moves `step` prints along the episode. */
  stepPrint(step) {
    if (!(this.subject?.uids.length > 1)) return;
    const { uids, target } = this.subject;
    const from = target.only ? uids.indexOf(target.trade) : step > 0 ? -1 : uids.length;
    if (uids[from + step]) this.#actions.open({ trade: uids[from + step], only: 1 });
  }

  showWhole() {
    if (this.subject?.target.only) this.#actions.open({ trade: this.subject.target.trade });
  }

  /** The verdict goes to the trades that are on the screen, not to any that joined them since. */
  async record(verdict) {
    const [subject, turn] = [this.subject, this.#turn];
    if (!subject || this.#isSaving) return;
    if (!reviewer()) {
      this.#refuse("Give your name first, and press Enter. This browser will remember it.");
      byId("reviewer").focus();
      return;
    }
    // The field is emptied at once: whatever is typed from here on is for the next verdict.
    const note = byId("note").value;
    byId("note").value = "";
    const trades = subject.trades.map((t) => ({ ...t, last_review: this.#knownReviews.get(t.row) ?? 0 }));
    this.#isSaving = true;
    this.#setSubject(subject);
    let [count, failure] = [null, null];
    try {
      count = await sendVerdict(trades, verdict, note);
    } catch (error) {
      failure = error;
    }
    this.#isSaving = false;
    this.#setSubject(this.subject);
    if (count !== null) this.#toast(count, verdict, subject);
    if (failure) this.#refuse(failure.message);
    if (turn !== this.#turn) return;
    if (count !== null) return this.#actions.recorded(subject);
    byId("note").value ||= note;
    if (!failure) this.#actions.open(subject.target, { zoom: false });
  }

  #setSubject(subject) {
    this.subject = subject;
    byId("detail").ariaBusy = !subject || this.#isSaving;
    for (const button of byId("verdicts").children) {
      button.disabled = !subject || this.#isSaving;
      button.ariaPressed = button.value === subject?.verdict;
    }
  }

  #refuse(cause) {
    fill(byId("refusal"), cause).hidden = !cause;
  }

  #toast(count, verdict, { title, target }) {
    toast(
      count ? `Recorded “${verdict}” for ${counted(count, "trade")} of ${title}.` : `Kept the other verdict on ${title}.`,
      element("button", { className: "link", onclick: () => this.#actions.open(target) }, "Change"),
    );
  }

  #draw(subject) {
    const { title, headline, standing, sections, uids, target } = subject;
    this.#setSubject(subject);
    fillFrom(byId("subject"), [title, headline, standing], () => [
      element("h2", {}, title),
      element("p", {}, unbroken(headline)),
      standing && element("p", { className: "good" }, standing),
    ]);
    fillFrom(byId("scope"), [uids, target], () => (uids.length > 1 ? this.#scope(subject) : []));
    fillFrom(byId("explanation"), sections, () => sections.flatMap(section));
  }

  #scope({ uids, target }) {
    const chip = (text, properties) => element("button", properties, text);
    const place = uids.indexOf(target.trade) + 1;
    const whole = uids.length === 2 ? "both prints" : `all ${uids.length} prints`;
    const alone = () => this.#actions.open({ trade: target.trade, only: 1 });
    return [
      element("span", { className: "muted" }, "Verdict for"),
      chip(whole, { ariaPressed: !target.only, onclick: () => this.showWhole() }),
      chip(`print ${place} alone`, { ariaPressed: Boolean(target.only), onclick: alone }),
      chip("‹", { ariaLabel: "Previous print", onclick: () => this.stepPrint(-1) }),
      chip("›", { ariaLabel: "Next print", onclick: () => this.stepPrint(1) }),
    ];
  }
}

function section({ title, paragraphs, table }) {
  return [
    element("h3", {}, title),
    ...paragraphs.map((text) => element("p", {}, unbroken(text))),
    table && element("div", { className: "scroll" }, tableOf(table)),
  ];
}

/** Keeps a price or a date from being split at the end of a line. */
function unbroken(text) {
  const parts = text.split(/(\d{1,4}(?:-\d\d){1,2}[\d+]?)/);
  return parts.map((part, n) => (n % 2 ? element("span", { className: "whole" }, part) : part));
}

function tableOf({ headings, rows, alignment, marked }) {
  const cells = (tag, texts) =>
    texts.map((text, n) => element(tag, { className: alignment[n] === ">" ? "right" : "" }, text));
  return element(
    "table",
    {},
    element("tr", {}, cells("th", headings)),
    rows.map((row, n) => element("tr", { className: n === marked ? "marked" : "" }, cells("td", row))),
  );
}
