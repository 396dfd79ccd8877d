// The controller's REST API and its event stream. The token travels in a header, never in a URL.

const TOKEN = "forestcast-token";

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

export const setToken = (token) => sessionStorage.setItem(TOKEN, token);

/** A request that failed. `status` is 0 if there was no answer at all. */
export class Problem extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

async function send(path, options) {
  const headers = { ...options.headers };
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem(TOKEN)}`;
  if (options.body) headers["Content-Type"] = "application/json";
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Problem(0, "The controller does not answer");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Problem(response.status, problem.detail ?? `The controller answered ${response.status}`);
}

// A dpid has 64 bits, more than a number holds, so it is kept as it was written.
const keepDpids = (key, value, written) => (key === "dpid" ? (written?.source ?? String(value)) : value);

export const get = async (path) =>
  JSON.parse(await (await send(path, { signal: AbortSignal.timeout(10_000) })).text(), keepDpids);

export const post = async (path, body, options) =>
  (await send(path, { method: "POST", body: JSON.stringify(body), ...options })).json();

export const remove = (path) => send(path, { method: "DELETE" });

export const sessionPath = (id) => `v1/sessions/${encodeURIComponent(id)}`;

/** Yields `{kind: "open"}` once connected, and then `{kind, data}` for each event until the stream ends. */
export async function* events(signal) {
  const reader = (await send("v1/events", { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
  yield { kind: "open" };
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const messages = (rest + chunk.value).split("\n\n");
    rest = messages.pop();
    for (const message of messages) {
      const [, kind, data] = message.match(/^event: (.*)\ndata: (.*)$/) ?? [];
      if (kind) yield { kind, data: JSON.parse(data) };
    }
  }
}
