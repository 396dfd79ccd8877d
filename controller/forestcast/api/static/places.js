// Where each switch goes, as the controller has worked it out.

import * as api from "./api.js";

export class Places {
  /** `schematic`, and `geographic` if there is one: a Map of `points` by name, and for the latter `project`. */
  layouts = {};
  #asked = new Set();
  #asking = false;
  #topology = null;

  constructor(onChange) {
    this.onChange = onChange;
  }

  /** Switches stay where they are until the network grows: a failure moves nothing. */
  async follow(topology) {
    this.#topology = topology;
    const switches = topology.switches.filter(({ lostAt }) => !lostAt);
    const parts = [...switches.map((node) => `${node.latitude} ${node.longitude} ${node.name}`), ...topology.links.map(({ id }) => id)];
    const placed = switches.every(({ name }) => this.layouts.schematic?.points.has(name));
    if (this.#asking || (placed && parts.every((part) => this.#asked.has(part)))) return;
    this.#asking = true;
    const answer = await api.get("layout.json").catch(() => null); // The next reading of the topology asks again.
    this.#asking = false;
    if (!answer) return;
    this.#asked = new Set(parts);
    this.layouts = Object.fromEntries(Object.entries(answer.layouts).map(([kind, each]) => [kind, onScreen(each, answer.switches)]));
    this.onChange();
    if (this.#topology !== topology) this.follow(this.#topology);
  }
}

/** The controller's y runs north, and the screen's down. */
const onScreen = ({ points, squeeze }, names) => ({
  points: new Map(points.map(([x, y], index) => [names[index], { x, y: -y }])),
  project: squeeze && ((latitude, longitude) => ({ x: longitude * squeeze, y: -latitude })),
});
