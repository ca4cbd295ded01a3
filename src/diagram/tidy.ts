/** Anneals a small layout in which vertices crowd or edges cross. Stress alone does not see either fault. */
import { createRandom } from '../base/random.js';
import { crosses, direction, distance, distanceToSegment, type Point } from './geometry.js';

/** The two ends of an edge. */
export type Link = readonly [number, number];

const MOVES_PER_VERTEX = 500;
const STEP = 0.25;
/** A layout with fewer faults than this is left as it is, since moving one vertex at a time loses symmetry. */
const TOLERATED = 0.25;

const square = (value: number): number => value * value;
const shortfall = (gap: number, wanted: number): number => square(Math.max(0, 1 - gap / wanted));

/** The faults that involve one vertex. */
function faultsAt(vertex: number, points: readonly Point[], links: readonly Link[]): number {
  const graze = (point: number, [a, b]: Link): number =>
    point === a || point === b ? 0 : 8 * shortfall(distanceToSegment(points[point], points[a], points[b]), 0.6);
  let faults = 0;
  for (const [other, point] of points.entries())
    if (other !== vertex) faults += 8 * shortfall(distance(point, points[vertex]), 1);
  for (const link of links) {
    faults += graze(vertex, link);
    if (!link.includes(vertex)) continue;
    for (const other of points.keys()) faults += graze(other, link);
    for (const [c, d] of links) faults += Number(crosses(points[link[0]], points[link[1]], points[c], points[d]));
  }
  return faults;
}

/** The faults, and what a vertex's edges lose by being long or slanted. */
function costAt(vertex: number, points: readonly Point[], links: readonly Link[]): number {
  let cost = faultsAt(vertex, points, links);
  for (const [a, b] of links) {
    if (a !== vertex && b !== vertex) continue;
    const { x, y } = direction(points[a], points[b]);
    cost +=
      0.4 * square(distance(points[a], points[b]) - 1) + 0.15 * Math.min(Math.abs(x * y) * 8, 1.5 - Math.abs(x * y));
  }
  return cost;
}

export function tidied(start: readonly Point[], links: readonly Link[]): readonly Point[] {
  const total = (measure: typeof costAt, points: readonly Point[]): number =>
    points.reduce((sum, _, vertex) => sum + measure(vertex, points, links), 0);
  if (total(faultsAt, start) < TOLERATED) return start;
  const points = start.map(({ x, y }) => ({ x: STEP * Math.round(x / STEP), y: STEP * Math.round(y / STEP) }));
  const [random, moves] = [createRandom(0), MOVES_PER_VERTEX * points.length];
  for (let move = 0; move < moves; move++) {
    const vertex = move % points.length;
    const [old, cost, range] = [points[vertex], costAt(vertex, points, links), random() < 0.3 ? 18 : 3];
    const jump = (): number => STEP * Math.round(range * (random() - 0.5));
    points[vertex] = { x: old.x + jump(), y: old.y + jump() };
    const allowance = 0.6 * square(1 - move / moves);
    if (costAt(vertex, points, links) > cost + allowance * random()) points[vertex] = old;
  }
  return total(costAt, points) < 0.8 * total(costAt, start) ? points : start;
}
