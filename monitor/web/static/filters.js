// The controls that sort and filter the list.

import { byId, element, fillFrom } from "./common.js";

// The server sends the episodes with the costliest first, so that order needs no sorting.
const ORDERS = {
  "": () => 0,
  ticks: (a, b) => b.ticks - a.ticks,
  z: (a, b) => b.z - a.z,
  earliest: (a, b) => a.seconds - b.seconds,
  latest: (a, b) => b.seconds - a.seconds,
};

// For each filter that is a menu, the values by which an item is found.
const VALUES = {
  stack: (item) => item.stacks,
  pattern: (item) => [item.pattern],
  verdict: (item) => [item.decision],
};

export class Filters {
  #form = byId("filters");
  #fields = this.#form.elements;

  constructor(changed) {
    const query = new URLSearchParams(location.search);
    for (const field of this.#fields) {
      const value = query.get(field.name) ?? "";
      if (value && field.name in VALUES) field.append(element("option", { value }, value));
      field.value = value;
    }
    if (this.#fields.sort.selectedIndex < 0) this.#fields.sort.value = "";
    this.#form.oninput = changed;
    this.#form.onsubmit = (event) => event.preventDefault();
    byId("show-all").onclick = () => {
      for (const field of this.#fields) if (field.name !== "sort") field.value = "";
      changed();
    };
  }

  /** The settings that differ from the defaults, as pairs for the page's address. */
  get settings() {
    return [...new FormData(this.#form)].filter(([, value]) => value);
  }

  get hasVerdict() {
    return Boolean(this.#fields.verdict.value);
  }

  /** Fills each menu with the values that the day has. The present choice stays in any case. */
  offer(items) {
    this.#form.hidden = !items.length;
    for (const [name, valuesOf] of Object.entries(VALUES)) {
      const menu = this.#fields[name];
      const [chosen, any] = [menu.value, menu.options[0]];
      const values = [...new Set([...items.flatMap(valuesOf), chosen])].filter(Boolean).sort();
      fillFrom(menu, values, () => [any, ...values.map((value) => element("option", { value }, value))]);
      menu.value = chosen;
    }
  }

  /** The items that pass, in the chosen order. One without a size passes any floor in dollars. */
  apply(items) {
    const fields = this.#fields;
    const floor = Number(fields["min-dollars"].value);
    const menus = Object.entries(VALUES).filter(([name]) => fields[name].value);
    return items
      .filter((item) => item.amount === null || item.amount >= floor)
      .filter((item) => menus.every(([name, valuesOf]) => valuesOf(item).includes(fields[name].value)))
      .sort(ORDERS[fields.sort.value]);
  }
}
