// The details of the switch or link under the pointer.

import { byId, html, render } from "./dom.js";
import { clock, flaws, plain, some, use } from "./format.js";

export function attachTooltip(map, currentTopology) {
  const tooltip = byId("tooltip");
  map.addEventListener("pointerleave", () => (tooltip.hidden = true));
  map.addEventListener("pointermove", (event) => {
    const { link: id, switch: name } = event.target.closest("[data-link], [data-switch]")?.dataset ?? {};
    const topology = currentTopology();
    const link = topology?.links.find((item) => item.id === id);
    const node = topology?.switches.find((item) => item.name === name);
    tooltip.hidden = !link && !node;
    if (tooltip.hidden) return;

    const [title, ...lines] = link ? describeLink(link) : describeSwitch(node, topology);
    render(tooltip, html("b", {}, title), lines.filter(Boolean).map((line) => html("p", {}, line)));
    const frame = map.getBoundingClientRect();
    const beside = (at, size, room) => `${Math.max(0, at + size + 20 > room ? at - size - 12 : at + 12)}px`;
    tooltip.style.left = beside(event.clientX - frame.left, tooltip.offsetWidth, frame.width);
    tooltip.style.top = beside(event.clientY - frame.top, tooltip.offsetHeight, frame.height);
  });
}

const lostSince = ({ lostAt }) => `Seen to be down at ${clock(lostAt)}`;

function describeLink(link) {
  const title = `${link.a} port ${link.a_port} – ${link.b} port ${link.b_port}`;
  if (link.lostAt) return [title, `${lostSince(link)}: ${link.cause}`];
  return [
    title,
    `Delay ${plain(link.delay_ms)} ms, jitter ${plain(link.jitter_ms)} ms, cost ${plain(link.cost)}`,
    flaws(link).length && `Observed: ${flaws(link).join(", ")}`,
    `To ${link.b}: ${use(link.used_ab_mbps, link.capacity_mbps)} reserved`,
    `To ${link.a}: ${use(link.used_ba_mbps, link.capacity_mbps)} reserved`,
    `Link ${link.id}`,
  ];
}

function describeSwitch(node, { hosts, servers }) {
  const here = (items) => items.filter((item) => item.switch === node.name);
  if (node.lostAt) return [`${node.name}, dpid ${node.dpid}`, lostSince(node)];
  const names = here(hosts).map((host) => host.name);
  return [
    `${node.name}, dpid ${node.dpid}`,
    !node.connected && "No control channel; it keeps the rules it has",
    `Groups: ${node.groups_used}${node.max_groups === null ? "" : ` of ${node.max_groups}`}`,
    names.length && `Hosts: ${some(names)}`,
    ...here(servers).map((server) => `Server ${server.name} (${[server.state, ...server.functions].join(", ")})`),
  ];
}
