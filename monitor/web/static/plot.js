// A stack's plot, in BokehJS: one coupon's prices, above every coupon's ticks from fair.

import { byId, clock, element, face, fill, in32nds, richOrCheap, start, wideOrNarrow } from "./common.js";

const [ORDINARY, FLAGGED, SPECIAL, UNSCORED] = [0, 1, 2, 3]; // as board.py numbers them
const TICK = 1 / 32;
const WIDEST_TICKS = 24; // further from fair, a print sits at the edge instead of setting the scale
const LONGEST_GAP = 300; // the fair price's line breaks between trades more seconds apart than this
const SHORTEST_SPAN = 10;
const REACH_PX = 14; // how near the pointer must be to a trade to pick it
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600];

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

let library;

/** BokehJS is loaded here and not by the HTML, so that the list of episodes need not wait for it. */
export function loadLibrary() {
  const load = (src) =>
    new Promise((onload, fail) => {
      const onerror = () => fail(new Error("The chart library could not be loaded."));
      document.head.append(element("script", { src, async: false, onload, onerror }));
    });
  library ??= Promise.all(start.library.map(load)).then(
    () => {
      Bokeh.logger.set_level("warn");
      Plot.isReady = true;
    },
    (error) => {
      library = null;
      throw error;
    },
  );
  return library;
}

export class Plot {
  static isReady = false;
  #host;
  #panes;
  #time;
  #view;
  #isMounted = false;

  /** `actions` has `pick(row)` and `zoom(span)`. */
  constructor(host, actions) {
    this.#host = host;
    this.#time = new Bokeh.Range1d({ min_interval: SHORTEST_SPAN });
    const onZoom = () => actions.zoom([this.#time.start, this.#time.end]);
    this.#panes = [true, false].map((isPrice) => new Pane(host, this.#time, onZoom, isPrice));
    let pressedAt;
    host.onpointerdown = (event) => (pressedAt = event.clientX);
    host.onclick = (event) => {
      const point = Math.abs(event.clientX - pressedAt) < 4 && this.#pointAt(event);
      if (point) actions.pick(point.coupon.rows[point.index]);
    };
    host.ondblclick = () => actions.zoom(null);
    host.onpointermove = (event) => this.#hover(event);
    host.onpointerleave = () => (byId("tip").hidden = true);
  }

  draw(coupons, view) {
    const [from, to] = view.span;
    this.#time.setv({ start: from, end: to });
    const shown = coupons.find((coupon) => coupon.symbol === view.symbol);
    const [prices, ticks] = this.#panes;
    const priced = points([shown], view, (coupon, n) => coupon.prices[n]);
    const curve = fairCurve(shown, from, to);
    prices.draw(priced, priceRange(priced, curve), view, curve);
    // The style sheet shows this label, since Bokeh would take a symbol with $$ in it for TeX.
    this.#host.dataset.symbol = shown.symbol;
    const judged = points(coupons, view, ticksOf);
    ticks.draw(judged, tickRange(judged), view);
    if (!this.#isMounted) this.#mount();
  }

  remove() {
    this.#view?.remove();
  }

  async #mount() {
    this.#isMounted = true;
    const children = this.#panes.map((pane, row) => [pane.figure, row, 0]);
    const rows = ["minmax(0, 3fr)", "minmax(0, 2fr)"];
    const grid = new Bokeh.GridBox({ children, rows, cols: "minmax(0, 1fr)", sizing_mode: "stretch_both" });
    this.#view = await Bokeh.Plotting.show(grid, this.#host);
    await this.#view.ready;
    this.#host.dataset.drawn = "";
  }

  /** The trade under the pointer. A flag wins over an ordinary trade that is a little nearer. */
  #pointAt({ clientX, clientY }) {
    let [best, nearest] = [null, REACH_PX];
    for (const pane of this.#view ? this.#panes : []) {
      const { el, frame } = this.#view.owner.get_one(pane.figure);
      const { left, top } = el.getBoundingClientRect();
      for (const point of pane.points) {
        const across = left + frame.x_scale.compute(point.x) - clientX;
        const down = top + frame.y_scale.compute(point.y) - clientY;
        const distance = Math.hypot(across, down) - (point.kind === FLAGGED ? 4 : 0);
        if (distance < nearest) [best, nearest] = [point, distance];
      }
    }
    return best;
  }

  #hover(event) {
    const point = !event.buttons && event.pointerType !== "touch" && this.#pointAt(event);
    const tip = byId("tip");
    tip.hidden = !point;
    this.#host.style.cursor = point ? "pointer" : "crosshair";
    if (!point) return;
    const { coupon, index: n, kind } = point;
    const size = coupon.sizes[n] !== null && face(coupon.sizes[n], coupon.capped[n]);
    const remark = { [FLAGGED]: "flagged", [SPECIAL]: "special conditions" }[kind];
    const wide = coupon.ticks_wide[n];
    const distance = wide === null ? richOrCheap(ticksOf(coupon, n)) : `Drop ${wideOrNarrow(wide)}`;
    const score = coupon.fair[n] === null ? "Not scored" : `${distance}; fair ${in32nds(coupon.fair[n])}`;
    fill(
      tip,
      element("strong", {}, `${coupon.symbol} at ${in32nds(coupon.prices[n])}`),
      element("p", {}, [clock(point.x), size, remark].filter(Boolean).join(" · ")),
      element("p", {}, score),
    );
    const beside = (at, length, room) => `${at + length + 24 > room ? at - length - 14 : at + 14}px`;
    tip.style.left = beside(event.clientX, tip.offsetWidth, innerWidth);
    tip.style.top = beside(event.clientY, tip.offsetHeight, innerHeight);
  }
}

class Pane {
  points = [];
  #dots = source("x", "y", "marker", "size", "fill", "line", "alpha");
  #curve = source("xs", "ys", "bandXs", "bandYs");
  #now = new Bokeh.Span({ dimension: "height", line_color: colour("muted"), line_dash: "dashed" });

  constructor(host, time, onZoom, isPrice) {
    const drag = new Bokeh.BoxZoomTool({ dimensions: "width" });
    const wheel = new Bokeh.WheelZoomTool({ dimensions: "width", modifiers: { ctrl: true } });
    const figure = Bokeh.Plotting.figure({
      x_range: time,
      y_range: new Bokeh.Range1d(),
      // On a touch screen a drag must scroll the page.
      tools: matchMedia("(pointer: coarse)").matches ? [] : [drag, wheel],
      toolbar_location: null,
      js_event_callbacks: { rangesupdate: [{ execute: onZoom }] },
      sizing_mode: "stretch_both",
      background_fill_color: colour("paper"),
      border_fill_color: colour("paper"),
      outline_line_color: colour("rule"),
      min_border_left: 74,
      min_border_right: 26,
      min_border_top: 6,
      min_border_bottom: 6,
    });
    if (figure.toolbar.tools.length) figure.toolbar.active_scroll = wheel;
    const [x, y] = [figure.xaxes[0], figure.yaxes[0]];
    for (const axis of [x, y]) {
      axis.setv({
        axis_line_color: null,
        major_tick_line_color: null,
        minor_tick_line_color: null,
        major_label_standoff: 0,
        major_label_text_color: colour("muted"),
        major_label_text_font_size: "11.5px",
        axis_label_text_color: colour("muted"),
        axis_label_text_font_size: "11.5px",
        axis_label_text_font_style: "normal",
      });
    }
    x.setv({ visible: !isPrice, ticker: timeTicker(host), formatter: formatter(timeLabels) });
    if (isPrice) {
      const steps = { base: 2, mantissas: [1], min_interval: TICK / 8, desired_num_ticks: 5 };
      const labels = formatter((values) => values.map(in32nds));
      y.setv({ ticker: new Bokeh.AdaptiveTicker(steps), formatter: labels, axis_label: "Price" });
      const band = { xs: { field: "bandXs" }, ys: { field: "bandYs" }, fill_color: colour("band") };
      figure.patches({ ...band, line_color: null, source: this.#curve });
    } else {
      const ticker = new Bokeh.BasicTicker({ desired_num_ticks: 4, min_interval: 1 });
      const signed = (values) => values.map((value) => (value > 0 ? `+${value}` : `${value}`));
      y.setv({ ticker, formatter: formatter(signed), axis_label: "Ticks from fair" });
    }
    figure.xgrids[0].setv({ ticker: x.ticker, grid_line_color: colour("grid") });
    figure.ygrids[0].setv({ ticker: y.ticker, grid_line_color: colour("grid") });
    figure.scatter({
      x: { field: "x" },
      y: { field: "y" },
      source: this.#dots,
      marker: { field: "marker" },
      size: { field: "size" },
      fill_color: { field: "fill" },
      line_color: { field: "line" },
      fill_alpha: { field: "alpha" },
      line_width: 1.5,
    });
    const line = { xs: { field: "xs" }, ys: { field: "ys" } };
    figure.multi_line({ ...line, source: this.#curve, line_color: colour("fair"), line_width: 1.25 });
    figure.add_layout(this.#now);
    this.figure = figure;
  }

  draw(points, [low, high], view, curve = null) {
    const margin = (high - low) * (curve ? 0.1 : 0.17);
    this.figure.y_range.setv({ start: low - margin, end: high + margin });
    this.#now.setv({ location: view.now, visible: view.now !== null });
    this.#curve.data = outlines(curve ?? [view.span.map((x) => ({ x, fair: 0, sd: 0 }))]);
    for (const point of points) {
      point.beyond = point.y > high ? 1 : point.y < low ? -1 : 0;
      if (point.beyond) point.y = point.beyond > 0 ? high + margin / 2 : low - margin / 2;
    }
    // Special trades are expected to be off market, so they are drawn only in the pane of prices.
    this.points = points.filter((p) => p.kind !== SPECIAL || p.isRinged || (curve && !p.beyond));
    const marks = marksOf(thinned(this.points, view.span, [low, high]), view, points.length);
    const columns = Object.keys(this.#dots.data);
    this.#dots.data = Object.fromEntries(columns.map((key) => [key, marks.map((mark) => mark[key])]));
  }
}

function source(...columns) {
  return new Bokeh.ColumnDataSource({ data: Object.fromEntries(columns.map((key) => [key, []])) });
}

// Bokeh's own custom tickers and formatters compile code from text, which the page's policy bars.

function formatter(labels) {
  return Object.assign(new Bokeh.BasicTickFormatter(), { doFormat: labels });
}

function timeTicker(host) {
  const get_interval = (from, to) => {
    const width = host.clientWidth;
    return TIME_STEPS.find((step) => (width * step) / (to - from) >= 85) ?? TIME_STEPS.at(-1);
  };
  return Object.assign(new Bokeh.BasicTicker({ num_minor_ticks: 0 }), { get_interval });
}

function timeLabels(times) {
  return times.map((time) => clock(time).slice(0, times.some((t) => t % 60) ? 8 : 5));
}

function ticksOf({ prices, fair }, n) {
  return fair[n] === null ? null : (prices[n] - fair[n]) / TICK;
}

function points(coupons, { span: [from, to], symbol, ringed }, height) {
  const [found, rings] = [[], new Set(ringed)];
  for (const coupon of coupons) {
    const isShown = coupon.symbol === symbol;
    coupon.seconds.forEach((x, index) => {
      const y = x >= from && x <= to ? height(coupon, index) : null;
      const [kind, isRinged] = [coupon.kinds[index], rings.has(coupon.rows[index])];
      if (y !== null) found.push({ x, y, coupon, index, kind, isShown, isRinged });
    });
  }
  return found;
}

/**
 * The stored fair prices in the span, as stretches of moments that can be joined by a line.
 * Fair prices are stored only with trades, so nothing is drawn between the stretches.
 */
function fairCurve({ seconds, fair, sd, special }, from, to) {
  // The fair price of a roll's leg comes from its other leg, and may be far from the outright
  // market. So the line uses special trades only if the coupon has no others.
  const hasOutrights = special.some((isSpecial, n) => !isSpecial && fair[n] !== null);
  const moments = [];
  seconds.forEach((x, n) => {
    if (fair[n] === null || (special[n] && hasOutrights)) return;
    if (moments.at(-1)?.x !== x) moments.push({ x, fair: 0, sd: 0, count: 0 });
    const moment = moments.at(-1);
    moment.count++;
    moment.fair += (fair[n] - moment.fair) / moment.count;
    moment.sd += (sd[n] - moment.sd) / moment.count;
  });
  const stretches = [];
  for (const moment of moments.filter(({ x }) => x >= from - LONGEST_GAP && x <= to + LONGEST_GAP)) {
    const previous = stretches.at(-1)?.at(-1);
    if (previous && canJoin(previous, moment)) stretches.at(-1).push(moment);
    else stretches.push([moment]);
  }
  // Each end is drawn a few pixels longer, or a lone trade's fair price would have no width.
  const stub = Math.min((to - from) / 200, LONGEST_GAP / 2);
  const shifted = (moment, seconds) => ({ ...moment, x: moment.x + seconds });
  return stretches.map((own) => [shifted(own[0], -stub), ...own, shifted(own.at(-1), stub)]);
}

/** No line is drawn across a long gap or a jump, since the price in between is not known. */
function canJoin(earlier, later) {
  const bandsOverlap = Math.abs(later.fair - earlier.fair) <= 2 * (earlier.sd + later.sd);
  return bandsOverlap && later.x - earlier.x <= LONGEST_GAP;
}

/** Each stretch's line, and the outline of its band: out along the top, and back along the bottom. */
function outlines(stretches) {
  const edge = (own, deviations) => own.map(({ fair, sd }) => fair + deviations * sd);
  const xs = stretches.map((own) => own.map(({ x }) => x));
  return {
    xs,
    ys: stretches.map((own) => edge(own, 0)),
    bandXs: xs.map((own) => [...own, ...own.toReversed()]),
    bandYs: stretches.map((own) => [...edge(own, 2), ...edge(own, -2).reverse()]),
  };
}

function extent(values) {
  return values.reduce(([a, b], value) => [Math.min(a, value), Math.max(b, value)], [Infinity, -Infinity]);
}

function priceRange(points, curve) {
  const prices = points.filter((point) => point.kind !== SPECIAL).map((point) => point.y);
  const middle = points.map((point) => point.y).sort((a, b) => a - b)[points.length >> 1] ?? 100;
  const fair = extent(curve.length ? curve.flat().map((moment) => moment.fair) : [middle]);
  const reach = WIDEST_TICKS * TICK;
  const near = prices.filter((price) => price >= fair[0] - reach && price <= fair[1] + reach);
  const [low, high] = extent([...fair, ...near]);
  const shortfall = Math.max(0, 4 * TICK - (high - low)) / 2;
  return [low - shortfall, high + shortfall];
}

function tickRange(points) {
  const near = points.filter(({ kind, y }) => kind !== SPECIAL && Math.abs(y) <= WIDEST_TICKS);
  return extent([-2, 2, ...near.map((point) => point.y)]);
}

/** Where ordinary trades would overlap, only one is drawn. Hovering still finds them all. */
function thinned(points, [from, to], [low, high]) {
  const [across, down] = [600, 120];
  const taken = new Set();
  return points.filter(({ x, y, kind, isShown, isRinged }) => {
    const column = Math.round(((x - from) / (to - from)) * across);
    const cell = (column * 2 * down + Math.round(((y - low) / (high - low)) * down)) * 2 + isShown;
    return kind !== ORDINARY || isRinged || (!taken.has(cell) && taken.add(cell));
  });
}

/** Each point's marker, in the order in which they are painted, so that flags lie on top. */
function marksOf(drawn, view, crowd) {
  const [dot, faint, flag, paper, special, caution, ink] =
    ["dot", "faint", "flag", "paper", "special", "caution", "ink"].map(colour);
  const size = crowd > 1500 ? 3 : crowd > 300 ? 4 : 5.5;
  const reviewed = new Set(view.reviewed);
  const look = ({ kind, isShown, coupon, index }) => {
    if (kind === SPECIAL) return { layer: 2, marker: "diamond", size: 8, fill: special, alpha: 0.7 };
    if (kind === UNSCORED) return { layer: 2, marker: "x", size: 7, fill: caution, line: caution };
    if (kind === ORDINARY) return { layer: +isShown, size, fill: isShown ? dot : faint, alpha: 0.75 };
    if (reviewed.has(coupon.rows[index])) return { layer: 3, size: 8, fill: paper, line: flag };
    return { layer: 4, size: 9, fill: flag, alpha: 0.9 };
  };
  const plain = { marker: "circle", line: null, alpha: 1 };
  const marks = drawn.map((point) => {
    const mark = { ...plain, x: point.x, y: point.y, ...look(point) };
    const marker = point.beyond > 0 ? "triangle" : "inverted_triangle";
    return point.beyond ? { ...mark, marker, size: Math.max(8, mark.size * 1.2) } : mark;
  });
  const rings = drawn
    .filter((point) => point.isRinged)
    .map(({ x, y }) => ({ ...plain, x, y, layer: 5, size: 18, fill: null, line: ink }));
  return [...marks, ...rings].sort((a, b) => a.layer - b.layer);
}
