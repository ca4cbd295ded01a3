/** Anneals a small layout in which vertices crowd or edges cross. Stress alone does not see either fault. */
import { createRandom } from '../base/random.js';
import { crosses, direction, distance, distanceToSegment, type Point } from './geometry.js';

/** The two ends of an edge. */
export type VertexPair = readonly [number, number];

const MOVES_PER_VERTEX = 500;
/** Vertices move on a grid of this pitch. */
const GRID = 0.25;
/** Most jumps are short. Both ranges are in steps of the grid. */
const JUMPS = { short: 3, long: 18, longShare: 0.3 };
const START_TEMPERATURE = 0.6;
/** The costs of crowding, of an edge of the wrong length and of a slanted one. A crossing costs 1. */
const WEIGHTS = { crowding: 8, length: 0.4, slant: 0.15 };
/** The distance that a vertex should keep from the edges of others. */
const EDGE_CLEARANCE = 0.6;
/** The annealed layout is taken only if it costs less than this share of the first. */
const REQUIRED_GAIN = 0.8;
/** A layout with fewer faults than this is left as it is, since moving one vertex at a time loses symmetry. */
const TOLERATED = 0.25;

const square = (value: number): number => value * value;
const shortfall = (gap: number, wanted: number): number => square(Math.max(0, 1 - gap / wanted));
/** Of a unit vector: 0 along an axis, rising steeply beside it, with a shallow dip on the diagonal. */
const slantOf = (x: number, y: number): number => Math.min(Math.abs(x * y) * 8, 1.5 - Math.abs(x * y));

/** The faults that involve one vertex. */
function faultsAt(vertex: number, points: readonly Point[], links: readonly VertexPair[]): number {
  const graze = (point: number, [a, b]: VertexPair): number =>
    point === a || point === b
      ? 0
      : WEIGHTS.crowding * shortfall(distanceToSegment(points[point], points[a], points[b]), EDGE_CLEARANCE);
  let faults = 0;
  for (const [other, point] of points.entries())
    if (other !== vertex) faults += WEIGHTS.crowding * shortfall(distance(point, points[vertex]), 1);
  for (const link of links) {
    faults += graze(vertex, link);
    if (!link.includes(vertex)) continue;
    for (const other of points.keys()) faults += graze(other, link);
    for (const [c, d] of links) faults += Number(crosses(points[link[0]], points[link[1]], points[c], points[d]));
  }
  return faults;
}

/** The faults, and what a vertex's edges lose by being long or slanted. */
function costAt(vertex: number, points: readonly Point[], links: readonly VertexPair[]): number {
  let cost = faultsAt(vertex, points, links);
  for (const [a, b] of links) {
    if (a !== vertex && b !== vertex) continue;
    const { x, y } = direction(points[a], points[b]);
    cost += WEIGHTS.length * square(distance(points[a], points[b]) - 1) + WEIGHTS.slant * slantOf(x, y);
  }
  return cost;
}

/** A better layout, or else `start` itself. */
export function tidied(start: readonly Point[], links: readonly VertexPair[]): readonly Point[] {
  const total = (measure: typeof costAt, points: readonly Point[]): number =>
    points.reduce((sum, _, vertex) => sum + measure(vertex, points, links), 0);
  if (total(faultsAt, start) < TOLERATED) return start;
  const points = start.map(({ x, y }) => ({ x: GRID * Math.round(x / GRID), y: GRID * Math.round(y / GRID) }));
  const random = createRandom(0);
  const moves = MOVES_PER_VERTEX * points.length;
  for (let move = 0; move < moves; move++) {
    const vertex = move % points.length;
    const old = points[vertex];
    const cost = costAt(vertex, points, links);
    const range = random() < JUMPS.longShare ? JUMPS.long : JUMPS.short;
    const jump = (): number => GRID * Math.round(range * (random() - 0.5));
    points[vertex] = { x: old.x + jump(), y: old.y + jump() };
    const allowance = START_TEMPERATURE * square(1 - move / moves);
    if (costAt(vertex, points, links) > cost + allowance * random()) points[vertex] = old;
  }
  return total(costAt, points) < REQUIRED_GAIN * total(costAt, start) ? points : start;
}
