/**
 * Where the vertices of a connected graph go, in units of about the length of an edge. The steps, in order:
 * try several layouts of low stress (`stress.ts`) and keep the clearest; turn it upright; fold it into rows if it is
 * long and thin; spread crowded vertices; and, in a small graph, anneal away what still crosses (`tidy.ts`).
 */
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
import { descended, hopsOf, layered, majorized, stressOf } from './stress.js';
import { tidied, type VertexPair } from './tidy.js';

/** Up to this many edges, several layouts are tried, and their crossings counted. */
const MAX_COMPARED_EDGES = 80;
const RANDOM_STARTS = 16;
/** Up to this many edges, the best layout is then tidied. */
const MAX_TIDIED_EDGES = 16;
/** The pairs of vertices that one pass over a layout may visit, in all its rounds. */
const MAX_PAIR_VISITS = 4e6;
const MAJORIZATION_ROUNDS = 100;
const SPREADING_ROUNDS = 30;
/** The layered start gives the straightest layout, so its stress counts for less. */
const LAYERED_DISCOUNT = 0.9;
/** An edge that passes a vertex closer than this grazes it. */
const GRAZING_DISTANCE = 0.25;
/** In turning a layout: the most that one slanted edge counts, and the weights of slant and of height. */
const TURNING = { maxSlant: 0.2, slantWeight: 4, heightWeight: 2 };
/** A vertex this close to the center line is on it, and is no reason to mirror the layout. */
const CENTER_TOLERANCE = 0.01;
/** A layout is folded when it is longer than this, and so many times as long as it is high. */
const MAX_ROW_LENGTH = 11;
const MIN_FOLDED_ASPECT = 8;
/** The radius of a turn between rows, and the row length for each unit of radius and each row. */
const FOLD = { radius: 0.8, radiusPerHeight: 0.9, aspect: 3.5 };
const MIN_GAP = 0.7;

const roundsFor = (count: number, most: number): number => Math.min(most, Math.ceil(MAX_PAIR_VISITS / (count * count)));

/** Counts the edges that cross, and those that graze a vertex. */
function clutterOf(points: readonly Point[], links: readonly VertexPair[]): number {
  let clutter = 0;
  for (const [at, [a, b]] of links.entries()) {
    clutter += links.slice(0, at).filter(([c, d]) => crosses(points[a], points[b], points[c], points[d])).length;
    clutter += points.filter(
      (p, k) => k !== a && k !== b && distanceToSegment(p, points[a], points[b]) < GRAZING_DISTANCE,
    ).length;
  }
  return clutter;
}

/** The layout with the least stress and clutter, of those from several starts. */
function untangled(count: number, links: readonly VertexPair[]): Point[] {
  const neighbors = Array.from({ length: count }, (): number[] => []);
  for (const [a, b] of links) {
    neighbors[a].push(b);
    neighbors[b].push(a);
  }
  const hops = hopsOf(neighbors);
  const random = createRandom(0);
  const isSmall = links.length <= MAX_COMPARED_EDGES;
  const randomStarts = Array.from({ length: isSmall ? RANDOM_STARTS : 1 }, () => descended(hops, random));
  const starts = [layered(neighbors), ...randomStarts];
  const layouts = starts.map((start) => majorized(start, hops, roundsFor(count, MAJORIZATION_ROUNDS)));
  const costOf = (points: Point[], at: number): number =>
    stressOf(points, hops) * (at === 0 ? LAYERED_DISCOUNT : 1) + (isSmall ? clutterOf(points, links) / 2 : 0);
  return cheapest(layouts, costOf);
}

/** Turns a layout so that it is wide, with many edges level or upright, and its first vertex at the top left. */
function upright(points: readonly Point[], links: readonly VertexPair[]): Point[] {
  const ways = links.map(([a, b]) => direction(points[a], points[b]));
  const farthest = (from: Point): Point => cheapest(points, (point) => -distance(from, point));
  const end = farthest(points[0]);
  const levels = [direction(end, farthest(end)), ...ways.slice(0, MAX_COMPARED_EDGES)].flatMap((way) => [
    way,
    normal(way),
  ]);
  const turned = (level: Point): Point[] => points.map((p) => ({ x: dot(p, level), y: dot(p, normal(level)) }));
  const costOf = (level: Point): number => {
    const { width, height } = boundsOf(turned(level));
    const slants = ways.map((way) => Math.abs(dot(way, level) * dot(way, normal(level))));
    const slant = slants.reduce((sum, each) => sum + Math.min(TURNING.maxSlant, each), 0);
    return (TURNING.slantWeight * slant) / ways.length + (TURNING.heightWeight * height) / (width + height);
  };
  const best = turned(cheapest(levels, costOf));
  const center = boundsOf(best);
  const xSign = best[0].x > center.x + CENTER_TOLERANCE ? -1 : 1;
  const ySign = best[0].y > center.y + CENTER_TOLERANCE ? -1 : 1;
  return best.map(({ x, y }) => ({ x: xSign * (x - center.x), y: ySign * (y - center.y) }));
}

/** Lays a long and thin layout along rows that run to and fro, with half a circle at each turn. */
function folded(points: readonly Point[]): readonly Point[] {
  const { width, height } = boundsOf(points);
  if (width <= MAX_ROW_LENGTH || height > width / MIN_FOLDED_ASPECT) return points;
  const radius = FOLD.radius + FOLD.radiusPerHeight * height;
  const turn = Math.PI * radius;
  const rows = Math.max(2, Math.round(Math.sqrt(width / (FOLD.aspect * radius))));
  const straight = Math.max(0, (width - (rows - 1) * turn) / rows);
  return points.map(({ x, y }) => {
    const row = Math.min(rows - 1, Math.max(0, Math.floor((x + width / 2) / (straight + turn))));
    const run = x + width / 2 - row * (straight + turn);
    const angle = Math.max(0, run - straight) / radius;
    const arm = radius - (row % 2 ? -y : y);
    const ahead = Math.min(run, straight) + arm * Math.sin(angle);
    return { x: row % 2 ? straight - ahead : ahead, y: (2 * row + 1) * radius - arm * Math.cos(angle) };
  });
}

/** Makes room: enlarges a crowded layout, and then pushes apart the vertices that are still too close. */
function spread(layout: readonly Point[]): Point[] {
  const { width, height } = boundsOf(layout);
  const scale = Math.max(1, Math.sqrt(layout.length / ((width + 1) * (height + 1))));
  const points = layout.map(({ x, y }) => ({ x: x * scale, y: y * scale }));
  for (let round = roundsFor(points.length, SPREADING_ROUNDS); round > 0; round--) {
    for (let a = 0; a < points.length; a++) {
      for (let b = 0; b < a; b++) {
        const push = (MIN_GAP - distance(points[a], points[b])) / 2;
        if (push <= 0) continue;
        const way = direction(points[a], points[b]);
        points[a] = moved(points[a], way, -push);
        points[b] = moved(points[b], way, push);
      }
    }
  }
  return points;
}

/** A point for each vertex. */
export function arrange({ vertices, edges }: Graph): readonly Point[] {
  const links = edges.flatMap(({ from, to = from }): VertexPair[] => (from === to ? [] : [[from, to]]));
  if (links.length === 0) return [ORIGIN];
  const points = spread(folded(upright(untangled(vertices.length, links), links)));
  const tidy = links.length <= MAX_TIDIED_EDGES ? tidied(points, links) : points;
  return tidy === points ? points : upright(tidy, links);
}
