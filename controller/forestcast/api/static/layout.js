// Where each switch goes. Both layouts are deterministic, and give a Map from name to {x, y} in units of their own.

const located = (node) => node.latitude !== null && node.longitude !== null;

export const hasGeography = ({ switches }) => switches.filter(located).length >= Math.max(2, switches.length / 2);

/** An equirectangular projection. `project` gives the point of any latitude and longitude. */
export function geographic(topology) {
  const known = topology.switches.filter(located);
  const west = westernEdge(known.map((node) => node.longitude));
  const squeeze = Math.max(0.3, Math.cos((mean(known.map((node) => node.latitude)) * Math.PI) / 180));
  const project = (latitude, longitude) => ({ x: longitude * squeeze, y: -latitude });

  const hops = hopCounts(topology);
  const points = topology.switches.map(({ latitude, longitude }) =>
    located({ latitude, longitude }) ? project(latitude, longitude < west ? longitude + 360 : longitude) : null,
  );
  const anchors = [...points.keys()].filter((index) => points[index]);
  for (const index of points.keys()) {
    if (points[index]) continue;
    const least = Math.min(...anchors.map((other) => hops[index][other]));
    points[index] = centre(anchors.filter((other) => hops[index][other] === least).map((other) => points[other]));
  }
  separate(points);
  return { points: named(topology, points), project };
}

/** Distance on the screen follows the number of hops: stress is minimised by stochastic descent, pair by pair. */
export function schematic(topology) {
  const hops = hopCounts(topology);
  const pairs = hops.flatMap((row, i) => row.slice(0, i).map((distance, j) => ({ i, j, distance })));
  const random = seededRandom();
  // Small networks can afford several starts, which rids them of needless crossings.
  const starts = Math.max(1, Math.min(12, Math.floor(40_000 / (pairs.length + 1))));
  const tries = Array.from({ length: starts }, () => descend(hops.length, pairs, random));
  const { points } = tries.reduce((best, next) => (next.stress < best.stress ? next : best));
  lieFlat(points);
  separate(points);
  return { points: named(topology, points) };
}

function descend(size, pairs, random) {
  const points = Array.from({ length: size }, () => ({ x: random(), y: random() }));
  const firstStep = pairs.reduce((most, pair) => Math.max(most, pair.distance), 1) ** 2;
  const rounds = size > 300 ? 12 : 30;
  for (let round = 0; round < rounds; round++) {
    const step = firstStep * (0.05 / firstStep) ** (round / (rounds - 1));
    shuffle(pairs, random);
    for (const { i, j, distance } of pairs) pull(points[i], points[j], distance, Math.min(1, step / distance ** 2));
  }
  const stress = pairs.reduce((sum, { i, j, distance }) => sum + (gap(points[i], points[j]) / distance - 1) ** 2, 0);
  return { points, stress };
}

/** Moves two points `share` of the way to being `distance` apart. */
function pull(p, q, distance, share) {
  const now = gap(p, q) || 1e-9;
  const move = (share * (now - distance)) / (2 * now);
  const dx = (p.x - q.x) * move;
  const dy = (p.y - q.y) * move;
  p.x -= dx;
  p.y -= dy;
  q.x += dx;
  q.y += dy;
}

/** Parts switches that would hide each other, such as those in one city. */
function separate(points) {
  const span = (axis) => Math.max(...points.map((p) => p[axis])) - Math.min(...points.map((p) => p[axis]));
  const least = (Math.max(span("x"), span("y")) || 1) * Math.min(0.035, 0.35 / Math.sqrt(points.length));
  points.forEach((point, index) => {
    point.x += least * 1e-3 * Math.cos(index * 2.4);
    point.y += least * 1e-3 * Math.sin(index * 2.4);
  });
  for (let round = 0; round < 20; round++) {
    for (let i = 0; i < points.length; i++) {
      for (let j = 0; j < i; j++) if (gap(points[i], points[j]) < least) pull(points[i], points[j], least, 0.7);
    }
  }
}

/** Turns the longest axis to the horizontal, as screens are wide. */
function lieFlat(points) {
  const middle = centre(points);
  const moment = (u, v) => mean(points.map((p) => (p[u] - middle[u]) * (p[v] - middle[v])));
  const angle = Math.atan2(2 * moment("x", "y"), moment("x", "x") - moment("y", "y")) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  for (const p of points) [p.x, p.y] = [p.x * cos + p.y * sin, p.y * cos - p.x * sin];
}

/** Hops between all pairs. Separate parts count as a little further apart than any connected pair. */
function hopCounts({ switches, links }) {
  const index = new Map(switches.map(({ name }, position) => [name, position]));
  const neighbours = switches.map(() => []);
  for (const { a, b } of links.filter((link) => index.has(link.a) && index.has(link.b))) {
    neighbours[index.get(a)].push(index.get(b));
    neighbours[index.get(b)].push(index.get(a));
  }
  let furthest = 0;
  const rows = switches.map((_, start) => {
    const row = switches.map((__, other) => (other === start ? 0 : -1));
    const queue = [start];
    for (const node of queue) {
      for (const next of neighbours[node].filter((other) => row[other] < 0)) {
        if (row[next] < 0) queue.push(next);
        row[next] = row[node] + 1;
        furthest = Math.max(furthest, row[next]);
      }
    }
    return row;
  });
  return rows.map((row) => row.map((hops) => (hops < 0 ? furthest + 1 : hops)));
}

/** The map starts after the widest empty band of longitude, so that a Pacific network stays in one piece. */
function westernEdge(longitudes) {
  const sorted = longitudes.toSorted((a, b) => a - b);
  const bands = sorted.map((longitude, index) => longitude - (sorted[index - 1] ?? sorted.at(-1) - 360));
  return sorted[bands.indexOf(Math.max(...bands))];
}

function shuffle(items, random) {
  for (let i = items.length - 1; i > 0; i--) {
    const j = Math.floor(random() * (i + 1));
    const item = items[i];
    items[i] = items[j];
    items[j] = item;
  }
}

function seededRandom() {
  let state = 1;
  return () => (state = (Math.imul(state, 1664525) + 1013904223) >>> 0) / 2 ** 32;
}

const gap = (p, q) => Math.sqrt((p.x - q.x) ** 2 + (p.y - q.y) ** 2);
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
const centre = (points) => ({ x: mean(points.map((p) => p.x)), y: mean(points.map((p) => p.y)) });
const named = ({ switches }, points) => new Map(switches.map(({ name }, index) => [name, points[index]]));
