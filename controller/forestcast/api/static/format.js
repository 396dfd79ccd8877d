// Numbers as an operator reads them.

export const ms = (value) => value.toFixed(Math.abs(value) < 100 ? 1 : 0);

export const plain = (value) => String(Number(value.toFixed(2)));

export const count = (number, noun, plural = `${noun}s`) => `${number} ${number === 1 ? noun : plural}`;

export const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 }).format;

export const shorten = (text, most = 22) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

export const some = (names, most = 12) =>
  names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");

export const percent = (used, capacity) => `${Math.round((100 * used) / capacity)}%`;

/** A share from 0 to 1, such as a loss. */
export const share = (value) => `${Number((100 * value).toFixed(1))}%`;

/** What has been observed to be wrong with a link, in a few words each. */
export const flaws = ({ loss, queueing_ms, mtu }) =>
  [loss && `${share(loss)} loss`, queueing_ms && `${ms(queueing_ms)} ms queue`, mtu && mtu < 1500 && `MTU ${mtu}`].filter(Boolean);

export const rate = (mbps) => (mbps >= 1000 ? `${plain(mbps / 1000)} Gb/s` : `${plain(mbps)} Mb/s`);

export const use = (used, capacity) => (capacity ? `${rate(used)} of ${rate(capacity)}` : rate(used));

/** What is reserved in a link's busier direction. */
export const linkUse = (link) => Math.max(link.used_ab_mbps, link.used_ba_mbps);

/** The class that colours something by how full it is. */
export function loadTone(used, capacity) {
  if (!used) return "";
  const share = capacity ? used / capacity : 0;
  return share >= 0.9 ? "full" : share >= 0.6 ? "heavy" : "light";
}

export function clock(iso) {
  const time = new Date(iso);
  return time.toDateString() === new Date().toDateString()
    ? time.toLocaleTimeString("en-GB")
    : time.toLocaleDateString(undefined, { month: "short", day: "numeric" });
}
