/**
 * Places the vertices of a connected graph so that their distances are near to the lengths of the paths between them.
 * The stress of a layout is the sum, over all pairs, of the squared relative error of that distance. A start comes from
 * `layered` or `descended`, and `majorized` takes it to a local minimum.
 */
import { distance, type Point } from './geometry.js';

/** For each pair of vertices, the number of edges between them. */
export type Hops = readonly Uint16Array[];

/** The step of the descent shrinks by this factor after each pass over the pairs, down to the least. */
const STEP_DECAY = 0.75;
const MIN_STEP = 0.05;

/** The vertices in order of their distance from one, with those distances. */
function breadthFirst(
  neighbors: readonly (readonly number[])[],
  start: number,
): { order: number[]; hops: Uint16Array } {
  const order = [start];
  const hops = new Uint16Array(neighbors.length);
  for (const vertex of order) {
    for (const next of neighbors[vertex]) {
      if (next === start || hops[next] > 0) continue;
      hops[next] = hops[vertex] + 1;
      order.push(next);
    }
  }
  return { order, hops };
}

export const hopsOf = (neighbors: readonly (readonly number[])[]): Hops =>
  neighbors.map((_, start) => breadthFirst(neighbors, start).hops);

/** Columns by distance from one end of the graph: a start that keeps chains and ladders straight. */
export function layered(neighbors: readonly (readonly number[])[]): Point[] {
  const end = breadthFirst(neighbors, 0).order.at(-1) as number;
  const { order, hops } = breadthFirst(neighbors, end);
  const heights = new Uint16Array(order.length);
  const rows = new Uint16Array(order.length);
  for (const vertex of order) rows[vertex] = heights[hops[vertex]]++;
  return Array.from(hops, (column, vertex) => ({ x: column, y: rows[vertex] - (heights[column] - 1) / 2 }));
}

/**
 * Gradient descent from a random start, one pair at a time with shrinking steps, which escapes most tangles. From Zheng,
 * Pawar and Goodman, "Graph drawing by stochastic gradient descent" (2018).
 */
export function descended(hops: Hops, random: () => number): Point[] {
  const count = hops.length;
  const xs = Float64Array.from(hops, random);
  const ys = Float64Array.from(hops, random);
  // Each pair in the two halves of a word, shuffled as they are listed.
  const pairs = new Uint32Array((count * (count - 1)) / 2);
  let filled = 0;
  let longest = 1;
  for (let a = 0; a < count; a++) {
    for (let b = 0; b < a; b++) {
      const at = Math.floor(random() * (filled + 1));
      pairs[filled++] = pairs[at];
      pairs[at] = (a << 16) | b;
      longest = Math.max(longest, hops[a][b]);
    }
  }
  for (let step = longest * longest; step > MIN_STEP; step *= STEP_DECAY) {
    for (let at = 0; at < pairs.length; at++) {
      const a = pairs[at] >> 16;
      const b = pairs[at] & 0xffff;
      const dx = xs[a] - xs[b];
      const dy = ys[a] - ys[b];
      const wanted = hops[a][b];
      const pull = (Math.min(1, step / (wanted * wanted)) * (1 - wanted / (Math.sqrt(dx * dx + dy * dy) || 1))) / 2;
      xs[a] -= pull * dx;
      ys[a] -= pull * dy;
      xs[b] += pull * dx;
      ys[b] += pull * dy;
    }
  }
  return Array.from(xs, (x, at) => ({ x, y: ys[at] }));
}

/**
 * Each vertex in turn goes to the weighted mean of where the others would have it. From Gansner, Koren and North,
 * "Graph drawing by stress majorization" (2004).
 */
export function majorized(start: readonly Point[], hops: Hops, rounds: number): Point[] {
  const xs = Float64Array.from(start, ({ x }) => x);
  const ys = Float64Array.from(start, ({ y }) => y);
  for (let round = 0; round < rounds; round++) {
    for (const [a, row] of hops.entries()) {
      let x = 0;
      let y = 0;
      let total = 0;
      for (let b = 0; b < row.length; b++) {
        if (b === a) continue;
        const dx = xs[a] - xs[b];
        const dy = ys[a] - ys[b];
        const weight = 1 / (row[b] * row[b]);
        const stretch = row[b] / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += weight * (xs[b] + stretch * dx);
        y += weight * (ys[b] + stretch * dy);
        total += weight;
      }
      xs[a] = x / total;
      ys[a] = y / total;
    }
  }
  return Array.from(xs, (x, at) => ({ x, y: ys[at] }));
}

export function stressOf(points: readonly Point[], hops: Hops): number {
  let stress = 0;
  for (const [a, row] of hops.entries()) {
    for (let b = 0; b < a; b++) {
      const error = distance(points[a], points[b]) / row[b] - 1;
      stress += error * error;
    }
  }
  return stress;
}
