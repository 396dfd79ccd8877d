// The page's copy of the controller's state. Events bring changes at once; a slow poll brings delays and counters.

import * as api from "./api.js";
import { followLeader, meetOthers } from "./leader.js";

const POLL_MS = 3000;
const LEAST_GAP_MS = 250;
const MOST_GAP_MS = 1000;
const RETRY_MS = 1000;
const MOST_CHANGES = 20;
const REMEMBER_LOST_MS = 600_000;

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export class Live {
  /** "connecting", "live" or "disconnected". */
  connection = "connecting";
  /** What is wrong with the controller or the connection to it, in words. */
  trouble = null;
  /** Lost links, and for a while the switches that vanished while the page was open, are in it with `lostAt` set. */
  topology = null;
  summaries = null;
  session = null;
  sessionMissing = false;
  /** The latest news of the topology, oldest first. */
  changes = [];

  #selected = null;
  #stream = new AbortController();
  #sessionEvents = 0;
  #refreshing = false;
  #outdated = false;

  constructor(onChange, askForToken) {
    this.onChange = onChange;
    this.askForToken = askForToken;
  }

  /** Follows the controller for as long as the page is open. */
  async run() {
    setInterval(() => this.connection === "live" && !document.hidden && this.refresh(), POLL_MS);
    // A browser allows a host six connections in all, so a tab that is out of sight gives up its stream.
    document.addEventListener("visibilitychange", () => document.hidden && this.#stream.abort());
    for (;;) {
      const error = document.hidden ? null : await this.#follow();
      if (error?.status === 401) api.setToken(await this.askForToken(api.hasToken()));
      else await Promise.all([pause(RETRY_MS), document.hidden || followLeader()]);
    }
  }

  /** Reads events until the stream ends, and gives the error if one ended it. */
  async #follow() {
    this.#stream = new AbortController();
    try {
      for await (const event of api.events(this.#stream.signal)) this.#receive(event);
    } catch (error) {
      if (!this.#stream.signal.aborted) this.#lose(error);
      return error;
    }
  }

  select(id) {
    if (id === this.#selected) return;
    this.#selected = id;
    this.session = null;
    this.sessionMissing = false;
    if (this.connection === "live") this.refresh();
  }

  /** Reads everything again. A burst of calls becomes one read now and one after it. */
  async refresh() {
    this.#outdated = true;
    if (this.#refreshing) return;
    this.#refreshing = true;
    while (this.#outdated) {
      this.#outdated = false;
      const started = performance.now();
      await this.#read().catch((error) => this.#lose(error));
      // A controller that is slow to answer is busy, perhaps with repairs, so it is asked less often.
      await pause(Math.min(MOST_GAP_MS, Math.max(LEAST_GAP_MS, 3 * (performance.now() - started))));
    }
    this.#refreshing = false;
  }

  #receive({ kind, data }) {
    if (kind === "topology") {
      this.changes = [...this.changes, { time: new Date().toISOString(), detail: data.message }].slice(-MOST_CHANGES);
    }
    if (kind === "session" && data.id === this.#selected) {
      this.#sessionEvents += 1;
      this.session = data;
      this.onChange();
    }
    this.refresh();
  }

  async #read() {
    const [id, sessionEvents] = [this.#selected, this.#sessionEvents];
    const [topology, list, session, trouble] = await Promise.all([
      api.get("v1/topology"),
      api.get("v1/sessions?view=summary"),
      id === null ? null : api.get(api.sessionPath(id)).catch(nullIfMissing),
      api.get("healthz").then(noteHealth, (error) => `The controller is not ready: ${error.message}`),
    ]);
    this.topology = withLost(topology, this.topology ?? topology);
    this.summaries = list.sessions;
    // An event that came meanwhile may be newer than this answer.
    if (id === this.#selected && sessionEvents === this.#sessionEvents) {
      this.session = session;
      this.sessionMissing = id !== null && session === null;
    }
    this.connection = "live";
    this.trouble = trouble;
    this.onChange();
  }

  #lose(error) {
    this.#stream.abort();
    const cause = error instanceof api.Problem ? error.message : "The connection to the controller broke";
    const stale = this.topology ? " What you see may be out of date." : "";
    this.connection = "disconnected";
    this.trouble = error.status === 401 ? null : `${cause}.${stale} Trying again…`;
    this.onChange();
  }
}

/** The topology `now`, with its lost links and the switches that have lately vanished marked by `lostAt`. */
function withLost(now, before) {
  const names = (switches) => new Set(switches.map(({ name }) => name));
  const present = names(now.switches);
  const gone = before.switches
    .filter(({ name }) => !present.has(name))
    .map((node) => ({ lostAt: Date.now(), ...node }))
    .filter(({ lostAt }) => Date.now() - lostAt < REMEMBER_LOST_MS);
  // The order of the switches decides which labels get room, and a failure should not change that.
  const switches = [...now.switches, ...gone].sort((a, b) => (a.name < b.name ? -1 : 1));
  const shown = names(switches);
  const lost = now.lost_links
    .filter(({ a, b }) => shown.has(a) && shown.has(b))
    .map((link) => ({ ...link, lostAt: Date.parse(link.since) }));
  return { ...now, switches, links: [...now.links, ...lost] };
}

function nullIfMissing(error) {
  if (error.status === 404) return null;
  throw error;
}

async function noteHealth(health) {
  if (health.role) await meetOthers();
  return health.store_error ? `Changes cannot be saved: ${health.store_error}` : null;
}
