// The form for a new session: preview a plan, compare algorithms, create.

import * as api from "./api.js";
import { byId, delegate, html, render } from "./dom.js";
import { ms, plain } from "./format.js";
import { empty, planPanel, problem, sessionLink } from "./panels.js";

const EXACT_COMPARISON_S = 5;

export class Composer {
  #form = byId("composer");
  #fields = this.#form.elements;
  #hosts = [];
  /** By algorithm: `{plan}` or `{error}`, and empty while the answer is awaited. */
  #results = new Map();
  #attempt = new AbortController();
  /** The last create that has not succeeded. Its key makes a second try safe if only the answer was lost. */
  #unanswered = null;

  constructor(onChange) {
    this.onChange = onChange;
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#submit(event.submitter);
    });
    // A preview of what the form no longer says would mislead.
    this.#form.addEventListener("input", ({ target }) => (target.name === "algorithm" ? onChange() : this.#clear()));
    byId("all-hosts").addEventListener("click", () => {
      const names = this.#hosts.filter((name) => name !== this.#fields.source.value.trim());
      this.#fields.receivers.value = names.join(names.some((name) => name.includes(",")) ? "\n" : ", ");
      this.#clear();
    });
    delegate(byId("panel"), "click", "algorithm", (algorithm) => {
      this.#fields.algorithm.value = algorithm;
      onChange();
    });
  }

  /** The previewed plan of the chosen algorithm, if there is one. */
  get plan() {
    return this.#results.get(this.#fields.algorithm.value)?.plan;
  }

  /** Offers the network's hosts and chains, and a group that is free. */
  suggest({ hosts, servers }, summaries) {
    const options = (values) => [...new Set(values)].map((value) => html("option", { value }));
    this.#hosts = hosts.map(({ name }) => name);
    render(byId("host-names"), options(this.#hosts));
    render(byId("chains"), options(servers.map(({ functions }) => functions.join(", "))));
    if (!this.#fields.group.defaultValue) this.#fields.group.defaultValue = freeGroup(summaries);
  }

  panel() {
    const chosen = this.#results.get(this.#fields.algorithm.value);
    const errors = new Set([...this.#results.values()].map(({ error }) => error));
    if (errors.size === 1 && chosen?.error) return problem(chosen.error);
    return [
      this.#results.size > 1 && this.#comparison(),
      chosen?.plan && planPanel(chosen.plan, [chosen.plan.links.length, "link crossings"]),
      chosen && !chosen.plan && !chosen.error && empty("Planning…"),
    ];
  }

  #comparison() {
    const least = Math.min(...[...this.#results.values()].map(({ plan }) => plan?.cost ?? Infinity));
    const number = (...content) => html("td", { class: "number" }, content);
    const cells = ({ plan, error }) => {
      if (!plan) return html("td", { class: error ? "why" : "number", colspan: 3 }, error ?? "planning…");
      const excess = least > 0 && plan.cost > least ? `+${((100 * plan.cost) / least - 100).toFixed(1)}%` : "cheapest";
      return [number(plain(plan.cost)), number(plan.optimal ? "optimal" : excess), number(`${ms(plan.max_delay_ms)} ms`)];
    };
    const rows = [...this.#results].map(([algorithm, result]) =>
      html(
        "tr",
        { "data-algorithm": algorithm, "aria-current": algorithm === this.#fields.algorithm.value },
        html("td", {}, html("button", { class: "link" }, algorithm)),
        cells(result),
      ),
    );
    const heads = ["", "Cost", "", "Worst delay"].map((text) => html("th", { class: "number" }, text));
    return [html("h3", {}, "Algorithms"), html("table", { id: "comparison" }, html("tr", {}, heads), rows)];
  }

  #clear() {
    this.#attempt.abort();
    this.#attempt = new AbortController();
    this.#results = new Map();
    this.onChange();
  }

  #submit(button) {
    this.#clear();
    const request = readRequest(this.#fields, this.#hosts);
    if (button.value === "create") this.#create(request, button);
    else if (button.value === "preview") this.#preview(request);
    else this.#compare(request);
  }

  #compare(request) {
    for (const { value: algorithm } of this.#fields.algorithm.options) {
      this.#preview({ ...request, algorithm, time_limit_s: EXACT_COMPARISON_S });
    }
  }

  async #preview(request) {
    const result = {};
    this.#results.set(request.algorithm, result);
    try {
      result.plan = await api.post("v1/plans", request, { signal: this.#attempt.signal });
    } catch (error) {
      result.error = error.message;
    }
    this.onChange();
  }

  async #create(request, button) {
    button.disabled = true;
    const text = JSON.stringify(request);
    if (this.#unanswered?.text !== text) this.#unanswered = { text, key: crypto.getRandomValues(new Uint32Array(4)).join("-") };
    try {
      const { id } = await api.post("v1/sessions", request, { headers: { "Idempotency-Key": this.#unanswered.key } });
      location.hash = sessionLink(id);
      this.#unanswered = null;
      this.#form.reset();
      this.#fields.group.defaultValue = "";
    } catch (error) {
      this.#results.set(request.algorithm, { error: error.message });
    }
    button.disabled = false;
    this.onChange();
  }
}

function readRequest(fields, hosts) {
  const text = (name) => fields[name].value.trim();
  const items = (line) => (hosts.includes(line.trim()) ? [line] : line.split(","));
  const list = (name) => text(name).split("\n").flatMap(items).map((item) => item.trim()).filter(Boolean);
  // What is not a number goes as it is: the controller reads "1.2 s", and names what it cannot read.
  const delay = (value) => (value && Number.isFinite(Number(value)) ? Number(value) : value);
  const receiver = (item) => {
    const [, host, bound] = (!hosts.includes(item) && item.match(/^(.*?)\s*=\s*([^=]*)$/)) || [];
    return host ? { host, delay_bound_ms: delay(bound) } : item;
  };
  return {
    group: text("group"),
    source: text("source"),
    chain: list("chain"),
    receivers: list("receivers").map(receiver),
    delay_bound_ms: delay(text("delay_bound_ms")),
    algorithm: text("algorithm"),
    open_to_joins: fields.open_to_joins.checked,
    ...(text("servers") && { servers: list("servers") }),
    ...(text("bandwidth_mbps") && { bandwidth_mbps: Number(text("bandwidth_mbps")) }),
    ...(text("protection") && { protection: text("protection") }),
    ...(text("priority") && { priority: Number(text("priority")) }),
  };
}

function freeGroup(summaries) {
  const taken = new Set(summaries.map(({ group }) => group));
  for (let number = 0; ; number++) {
    const group = `239.1.${1 + Math.floor(number / 254)}.${1 + (number % 254)}`;
    if (!taken.has(group)) return group;
  }
}
