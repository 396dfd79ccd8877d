// Wires the page together. The address says what is shown: #session=ID, #new or #network.

import * as api from "./api.js";
import { Composer } from "./composer.js";
import { byId, delegate, render } from "./dom.js";
import { Live } from "./live.js";
import { NetworkMap } from "./map.js";
import * as panels from "./panels.js";

const map = new NetworkMap();
const composer = new Composer(update);
const live = new Live(update, askForToken);
let failedDelete = null;

const selectedId = () => new URLSearchParams(location.hash.slice(1)).get("session");

function update() {
  const { topology, summaries, connection, trouble } = live;
  byId("connection").className = `state ${connection}`;
  render(byId("connection"), connection);
  byId("banner").hidden = !trouble;
  render(byId("banner"), trouble);
  document.body.classList.toggle("stale", connection === "disconnected");
  if (!topology) return map.show(null);

  if (!location.hash && summaries.length) location.replace(panels.sessionLink(summaries[0].id));
  const composing = location.hash === "#new";
  byId("composer").hidden = !composing;
  if (composing) composer.suggest(topology, summaries);
  render(byId("totals"), panels.totals(topology, summaries));
  render(byId("sessions"), panels.sessionList(summaries, byId("filter").value, selectedId()));
  render(byId("panel"), composing ? composer.panel() : details());
  map.show(topology, composing ? composer.plan && { plan: composer.plan } : live.session);
}

function details() {
  if (selectedId() === null) return panels.networkPanel(live.topology, live.changes);
  if (live.sessionMissing) return panels.empty("This session does not exist, or has been deleted.");
  if (!live.session) return panels.empty("Loading…");
  return [failedDelete && panels.problem(failedDelete), panels.sessionPanel(live.session)];
}

function navigate() {
  failedDelete = null;
  live.select(selectedId());
  update();
}

/** Shows a dialog, and resolves to the value of the button that closed it. */
function ask(dialog) {
  dialog.returnValue = "";
  dialog.showModal();
  // The event comes a frame late, by when the dialog may have been opened again.
  return new Promise((resolve) => (dialog.onclose = () => dialog.open || resolve(dialog.returnValue)));
}

async function askForToken(refused) {
  const field = byId("login").querySelector("input");
  byId("wrong-token").hidden = !refused;
  field.value = "";
  do await ask(byId("login"));
  while (!field.validity.valid);
  return field.value.trim();
}

async function deleteSession(id) {
  const { group, source } = live.session.request;
  render(byId("confirm-text"), `The stream from ${source} to ${group} stops at once for all its receivers.`);
  if ((await ask(byId("confirm"))) !== "delete") return;
  try {
    await api.remove(api.sessionPath(id));
    location.hash = "#network";
  } catch (error) {
    failedDelete = `Not deleted: ${error.message}`;
    update();
  }
}

for (const type of ["pointerover", "focusin"]) {
  document.addEventListener(type, ({ target }) => map.highlight(target.closest("[data-receiver]")?.dataset.receiver ?? null));
}
delegate(byId("panel"), "click", "delete", deleteSession);
byId("filter").addEventListener("input", update);
addEventListener("hashchange", navigate);
navigate();
live.run();
