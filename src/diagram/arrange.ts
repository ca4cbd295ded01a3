/** Where the vertices of a connected graph go, with an edge about 1 long. */
import { createRandom } from '../base/random.js';
import {
  boundsOf,
  cheapest,
  crosses,
  direction,
  distance,
  distanceToSegment,
  dot,
  moved,
  normal,
  ORIGIN,
  type Point,
} from './geometry.js';
import type { Graph } from './graph.js';
import { descended, hopsOf, layered, settled, stressOf } from './stress.js';
import { type Link, tidied } from './tidy.js';

/** Up to this many edges, several layouts are tried, and their crossings counted. */
const FEW_LINKS = 80;
const TRIES = 16;
/** Up to this many, the best is then tidied. */
const FEWER_LINKS = 16;
/** The pairs of vertices that one settling or spreading may visit. */
const EFFORT = 4e6;
/** A layout longer than this is folded, if it is thin. */
const LONGEST_ROW = 11;
const MIN_GAP = 0.7;

const roundsFor = (count: number, most: number): number => Math.min(most, Math.ceil(EFFORT / (count * count)));

/** Counts the edges that cross, and those that graze a vertex. */
function clutterOf(points: readonly Point[], links: readonly Link[]): number {
  let clutter = 0;
  for (const [at, [a, b]] of links.entries()) {
    clutter += links.slice(0, at).filter(([c, d]) => crosses(points[a], points[b], points[c], points[d])).length;
    clutter += points.filter((p, k) => k !== a && k !== b && distanceToSegment(p, points[a], points[b]) < 0.25).length;
  }
  return clutter;
}

function untangled(count: number, links: readonly Link[]): Point[] {
  const neighbours = Array.from({ length: count }, (): number[] => []);
  for (const [a, b] of links) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const [hops, random, isSmall] = [hopsOf(neighbours), createRandom(0), links.length <= FEW_LINKS];
  const starts = [layered(neighbours), ...Array.from({ length: isSmall ? TRIES : 1 }, () => descended(hops, random))];
  const layouts = starts.map((start) => settled(start, hops, roundsFor(count, 100)));
  // The first is the straightest, and so has the benefit of the doubt.
  const costOf = (points: Point[], at: number): number =>
    stressOf(points, hops) * (at === 0 ? 0.9 : 1) + (isSmall ? clutterOf(points, links) / 2 : 0);
  return cheapest(layouts, costOf);
}

/** Turns a layout so that it is wide, with many edges level or upright, and its first vertex at the top left. */
function upright(points: readonly Point[], links: readonly Link[]): Point[] {
  const ways = links.map(([a, b]) => direction(points[a], points[b]));
  const farthest = (from: Point): Point => cheapest(points, (point) => -distance(from, point));
  const end = farthest(points[0]);
  const levels = [direction(end, farthest(end)), ...ways.slice(0, FEW_LINKS)].flatMap((way) => [way, normal(way)]);
  const turned = (level: Point): Point[] => points.map((p) => ({ x: dot(p, level), y: dot(p, normal(level)) }));
  const best = turned(
    cheapest(levels, (level) => {
      const { width, height } = boundsOf(turned(level));
      const slant = ways.reduce(
        (sum, way) => sum + Math.min(0.2, Math.abs(dot(way, level) * dot(way, normal(level)))),
        0,
      );
      return (4 * slant) / ways.length + (2 * height) / (width + height);
    }),
  );
  const centre = boundsOf(best);
  const [xSign, ySign] = [best[0].x > centre.x + 0.01 ? -1 : 1, best[0].y > centre.y + 0.01 ? -1 : 1];
  return best.map(({ x, y }) => ({ x: xSign * (x - centre.x), y: ySign * (y - centre.y) }));
}

/** Lays a long and thin layout along rows that run to and fro, with half a circle at each turn. */
function folded(points: readonly Point[]): readonly Point[] {
  const { width, height } = boundsOf(points);
  if (width <= LONGEST_ROW || height > width / 8) return points;
  const radius = 0.8 + 0.9 * height;
  const turn = Math.PI * radius;
  const rows = Math.max(2, Math.round(Math.sqrt(width / (3.5 * radius))));
  const straight = Math.max(0, (width - (rows - 1) * turn) / rows);
  return points.map(({ x, y }) => {
    const row = Math.min(rows - 1, Math.max(0, Math.floor((x + width / 2) / (straight + turn))));
    const run = x + width / 2 - row * (straight + turn);
    const [angle, arm] = [Math.max(0, run - straight) / radius, radius - (row % 2 ? -y : y)];
    const ahead = Math.min(run, straight) + arm * Math.sin(angle);
    return { x: row % 2 ? straight - ahead : ahead, y: (2 * row + 1) * radius - arm * Math.cos(angle) };
  });
}

/** Makes room: enlarges a crowded layout, and then pushes apart the vertices that are still too close. */
function spread(layout: readonly Point[]): Point[] {
  const { width, height } = boundsOf(layout);
  const scale = Math.max(1, Math.sqrt(layout.length / ((width + 1) * (height + 1))));
  const points = layout.map(({ x, y }) => ({ x: x * scale, y: y * scale }));
  for (let round = roundsFor(points.length, 30); round > 0; round--) {
    for (let a = 0; a < points.length; a++) {
      for (let b = 0; b < a; b++) {
        const push = (MIN_GAP - distance(points[a], points[b])) / 2;
        if (push <= 0) continue;
        const way = direction(points[a], points[b]);
        [points[a], points[b]] = [moved(points[a], way, -push), moved(points[b], way, push)];
      }
    }
  }
  return points;
}

export function arrange({ vertices, edges }: Graph): readonly Point[] {
  const links = edges.flatMap(({ from, to = from }): Link[] => (from === to ? [] : [[from, to]]));
  if (links.length === 0) return [ORIGIN];
  const points = spread(folded(upright(untangled(vertices.length, links), links)));
  const tidy = links.length <= FEWER_LINKS ? tidied(points, links) : points;
  return tidy === points ? points : upright(tidy, links);
}
