/** A connected graph in pixels. */
import { arrange } from './arrange.js';
import { type Composer, compose, type Label, labelOf, type Shape, type Wire } from './compose.js';
import { along, type Box, boundsOf, cheapest, direction, distance, ORIGIN, type Point, reach } from './geometry.js';
import type { Graph, Vertex } from './graph.js';
import { FONT_SIZES, shortened, widthOf } from './text.js';

export interface Scene {
  readonly shapes: readonly Shape[];
  readonly wires: readonly Wire[];
  readonly labels: readonly Label[];
  readonly bounds: Box;
}

function shapeOf(vertex: Vertex, isCompact: boolean): Shape {
  const text = isCompact ? '' : shortened(vertex.text, 22);
  const sized = (width: number, height: number): Shape => ({ ...vertex, ...ORIGIN, text, width, height });
  if (vertex.kind === 'junction') return isCompact ? sized(5, 5) : sized(9, 9);
  if (isCompact) return sized(12, 12);
  if (vertex.kind === 'window') return sized(widthOf(text, FONT_SIZES.window) + 14, 20);
  return sized(Math.max(36, widthOf(text, FONT_SIZES.tensor) + 18), 36);
}

/** Pixels to a unit of the layout: enough for each edge to show its label, within reason. */
function scaleFor({ edges }: Graph, points: readonly Point[], shapes: readonly Shape[]): number {
  const needs = edges.map(({ from, to = from, names, isSpoke }) => {
    if (from === to) return 0;
    const way = direction(points[from], points[to]);
    const room = isSpoke ? 24 : 2 * reach(labelOf(names), way) + 26;
    return (reach(shapes[from], way) + room + reach(shapes[to], way)) / distance(points[from], points[to]);
  });
  return Math.min(260, Math.max(88, ...needs));
}

/** A compact scene has small vertices and no text, for networks that are too large to read. */
export function sceneOf(graph: Graph, isCompact: boolean): Scene {
  const [points, sizes] = [arrange(graph), graph.vertices.map((vertex) => shapeOf(vertex, isCompact))];
  const composedAt = (scale: number): Composer => {
    const shapes = points.map(({ x, y }, at) => ({ ...sizes[at], x: Math.round(x * scale), y: Math.round(y * scale) }));
    return compose(graph, shapes, isCompact);
  };
  const least = isCompact ? 34 : scaleFor(graph, points, sizes);
  const tight = composedAt(least);
  const roomier = tight.clashes > 0 ? [1.15, 1.3, 1.5].map((zoom) => composedAt(zoom * least)) : [];
  const { shapes, wires, labels } = cheapest([tight, ...roomier], ({ clashes }, at) => clashes + at);
  const course = wires.flatMap(({ curve }) => [0.25, 0.5, 0.75, 1].map((share) => along(curve, share)));
  return { shapes, wires, labels, bounds: boundsOf([...shapes, ...labels, ...course]) };
}
