// A card for each stack: its coupons, and its plot. All cards share one span of time.

import { ask, byId, clock, counted, element, fillFrom } from "./common.js";
import { loadLibrary, Plot } from "./plot.js";

export class Charts {
  window = null; // the span zoomed to, or null for the whole day
  #cards = new Map();
  #symbols = []; // the coupons that the user chose, at most one of each stack
  #pulse;
  #episodes = [];
  #subject = null;
  #actions;
  // Cards out of sight are neither fetched nor drawn until they are scrolled to.
  #watcher = new IntersectionObserver(() => this.#show().catch(() => {}));

  /** `actions` has `pick(row)`, for a click on a trade, and `changed()`, for the URL. */
  constructor(actions) {
    this.#actions = actions;
    matchMedia("(prefers-color-scheme: dark)").onchange = () => location.reload();
  }

  get chosenSymbols() {
    return this.#symbols.filter((symbol) => symbol !== this.#subject?.symbol);
  }

  restore(symbols, window) {
    [this.#symbols, this.window] = [symbols, window];
  }

  update(pulse) {
    this.#pulse = pulse;
    const names = pulse.stacks.map((stack) => stack.name);
    for (const [name, card] of this.#cards) {
      if (names.includes(name)) continue;
      this.#watcher.unobserve(card.canvas);
      card.plot?.remove();
      card.root.remove();
      this.#cards.delete(name);
    }
    // The busiest stack is first. Cards do not change places while somebody is looking into one.
    const mayMove = !this.#subject && !byId("charts").scrollTop && !scrollY;
    pulse.stacks.forEach((stack, place) => {
      const isNew = !this.#cards.has(stack.name);
      if (isNew) this.#cards.set(stack.name, this.#newCard(stack.name));
      const card = Object.assign(this.#cards.get(stack.name), { stack });
      const occupant = byId("stacks").children[place] ?? null;
      if (occupant !== card.root && (isNew || mayMove)) byId("stacks").insertBefore(card.root, occupant);
    });
    return this.#show();
  }

  setEpisodes(episodes, subject) {
    this.#episodes = episodes;
    if (this.#subject && subject) this.#subject = subject;
    this.#drawAll();
  }

  /** Circles the trades of the open episode, and shows their coupon. With a `span`, zooms to it. */
  focus(subject, span = null) {
    this.#subject = subject;
    const card = this.#cards.get(subject?.stack);
    if (card) this.#forgetChoice(card);
    for (const each of this.#cards.values()) each.root.ariaCurrent = each === card;
    const isBeside = card && byId("charts").scrollHeight > byId("charts").clientHeight;
    if (span && isBeside) card.root.scrollIntoView({ block: "start" });
    if (card && !isBeside && subject.target.only) byId("detail").scrollIntoView({ block: "nearest" });
    this.zoom(span ?? this.window);
  }

  zoom(span) {
    const [first, last] = span ?? [];
    this.window = span && [Math.max(0, Math.floor(first)), Math.min(86400, Math.ceil(last))];
    this.#actions.changed();
    this.#drawAll();
  }

  #newCard(name) {
    const [facts, chips] = [element("span", { className: "muted" }), element("div", { className: "chips" })];
    const whole = element("button", { className: "link", onclick: () => this.zoom(null), hidden: true });
    const canvas = element("div", { className: "plot", role: "img", ariaLabel: `Trades of ${name}` });
    const title = element("div", { className: "title" }, element("h2", {}, name), facts, whole);
    const root = element("article", { className: "stack" }, title, chips, canvas);
    this.#watcher.observe(canvas);
    return { root, facts, chips, whole, canvas };
  }

  #forgetChoice({ stack }) {
    this.#symbols = this.#symbols.filter((symbol) => !stack.symbols.includes(symbol));
  }

  #visibleCards() {
    return [...this.#cards.values()].filter(({ canvas }) => {
      const { top, bottom } = canvas.getBoundingClientRect();
      return !document.hidden && bottom >= 0 && top <= innerHeight;
    });
  }

  async #show() {
    const cards = this.#visibleCards();
    if (!cards.length) return;
    await Promise.all([...cards.map((card) => this.#load(card)), loadLibrary()]);
    this.#drawAll();
  }

  #load(card) {
    const { key, version } = card.stack;
    if (card.asked !== version) {
      card.asked = version;
      card.loading = ask(`${this.#pulse.day}/trades`, { stack: key }).then(
        (coupons) => card.asked === version && Object.assign(card, { coupons, version }),
        (error) => {
          card.asked = null;
          throw error;
        },
      );
    }
    return card.loading;
  }

  #drawAll() {
    for (const card of this.#visibleCards()) if (card.coupons?.length && Plot.isReady) this.#draw(card);
  }

  #draw(card) {
    const { coupons, stack } = card;
    const episodes = this.#episodes.filter((episode) => episode.stacks.includes(stack.name));
    const subject = this.#subject?.stacks.includes(stack.name) ? this.#subject : null;
    const named = (symbol) => coupons.find((coupon) => coupon.symbol === symbol);
    const busiest = coupons.reduce((a, b) => (b.rows.length > a.rows.length ? b : a));
    // Unless a coupon is asked for, the chart keeps its last one, even if another is now busier.
    const preferred = [...this.#symbols, subject?.symbol, ...(subject?.symbols ?? []), card.symbol];
    const coupon = preferred.map(named).find(Boolean) ?? busiest;
    card.symbol = coupon.symbol;
    this.#drawHeading(card, episodes);

    const { hours, now } = this.#pulse;
    const times = coupons.flatMap(({ seconds }) => [seconds[0], seconds.at(-1)]);
    const [first, last] = [Math.min(hours[0], ...times), Math.max(hours[1], ...times)];
    const margin = Math.max(60, (last - first) / 80);
    const view = {
      symbol: coupon.symbol,
      span: this.window ?? [Math.max(0, first - margin), Math.min(86400, last + margin)],
      now,
      ringed: subject?.trades.map((trade) => trade.row) ?? [],
      reviewed: episodes.flatMap((episode) => episode.reviewed_rows),
    };
    const drawn = JSON.stringify([card.version, view]);
    if (card.drawn === drawn) return;
    card.drawn = drawn;
    card.plot ??= new Plot(card.canvas, { pick: this.#actions.pick, zoom: (span) => this.zoom(span) });
    card.plot.draw(coupons, view);
  }

  #drawHeading(card, episodes) {
    const { coupons } = card;
    const count = coupons.reduce((sum, coupon) => sum + coupon.rows.length, 0);
    const latest = Math.max(...coupons.map((coupon) => coupon.seconds.at(-1)));
    const facts = `${counted(count, "trade")}, the last at ${clock(latest)}`;
    fillFrom(card.facts, facts, () => facts);
    card.whole.hidden = !this.window;
    fillFrom(card.whole, true, () => "Whole day (z)");
    const open = episodes.filter((episode) => !episode.is_reviewed);
    const chips = coupons.map(({ symbol, name, last_price }) => ({
      symbol,
      name,
      last_price,
      isShown: symbol === card.symbol,
      flags: open.filter((episode) => episode.symbols.includes(symbol)).length,
    }));
    fillFrom(card.chips, chips, () => chips.map((chip) => this.#chip(card, chip)));
  }

  #chip(card, { symbol, name, last_price, isShown, flags }) {
    const onclick = () => {
      this.#forgetChoice(card);
      this.#symbols.push(symbol);
      this.zoom(this.window);
    };
    const title = `${symbol}: its last ordinary price, and its episodes to review`;
    return element(
      "button",
      { ariaPressed: isShown, title, onclick },
      element("b", {}, name),
      ` ${last_price} `,
      flags > 0 && element("span", { className: "count" }, String(flags)),
    );
  }
}
