/** Turns a connected graph into a scene: its vertices, edges and labels, placed in pixels. */
import { arrange } from './arrange.js';
import { type Composer, compose, labelOf, type RoutedEdge, type Shape, type TextLabel } from './compose.js';
import { along, type Box, boundsOf, cheapest, direction, distance, ORIGIN, type Point, reach } from './geometry.js';
import type { Graph, Vertex } from './graph.js';
import { FONT_SIZES, MAX_NAME_LENGTH, shortened, widthOf } from './text.js';

export interface Scene {
  readonly shapes: readonly Shape[];
  readonly routes: readonly RoutedEdge[];
  readonly labels: readonly TextLabel[];
  readonly bounds: Box;
}

/** The diameters of vertices, and the height of a window. */
const VERTEX_SIZES = { tensor: 36, window: 20, junction: 9, compact: 12, compactJunction: 5 };
/** What a vertex is wider than its text. */
const TEXT_PADDING = { tensor: 18, window: 14 };
/** The visible length of an edge without a label, and what one with a label needs beside it. */
const EDGE_ROOM = { unlabeled: 24, besideLabel: 26 };
/** Pixels to a unit of the layout. */
const SCALES = { min: 88, max: 260, compact: 34 };
/** The enlargements to try when labels clash. */
const ZOOMS = [1.15, 1.3, 1.5];
/** The points of a curve, as shares of its length, that the bounds must take in. */
const CURVE_SAMPLES = [0.25, 0.5, 0.75, 1];

function shapeOf(vertex: Vertex, isCompact: boolean): Shape {
  const text = isCompact ? '' : shortened(vertex.text, MAX_NAME_LENGTH);
  const sized = (width: number, height: number): Shape => ({ ...vertex, ...ORIGIN, text, width, height });
  const circle = (diameter: number): Shape => sized(diameter, diameter);
  if (vertex.kind === 'junction') return circle(isCompact ? VERTEX_SIZES.compactJunction : VERTEX_SIZES.junction);
  if (isCompact) return circle(VERTEX_SIZES.compact);
  if (vertex.kind === 'window')
    return sized(widthOf(text, FONT_SIZES.window) + TEXT_PADDING.window, VERTEX_SIZES.window);
  return sized(
    Math.max(VERTEX_SIZES.tensor, widthOf(text, FONT_SIZES.tensor) + TEXT_PADDING.tensor),
    VERTEX_SIZES.tensor,
  );
}

/** Pixels to a unit of the layout: enough for each edge to show its label, within reason. */
function scaleFor({ edges }: Graph, points: readonly Point[], shapes: readonly Shape[]): number {
  const needs = edges.map(({ from, to = from, names, isSpoke }) => {
    if (from === to) return 0;
    const way = direction(points[from], points[to]);
    const room = isSpoke ? EDGE_ROOM.unlabeled : 2 * reach(labelOf(names), way) + EDGE_ROOM.besideLabel;
    return (reach(shapes[from], way) + room + reach(shapes[to], way)) / distance(points[from], points[to]);
  });
  return Math.min(SCALES.max, Math.max(SCALES.min, ...needs));
}

/** A compact scene has small vertices and no text, for networks that are too large to read. */
export function sceneOf(graph: Graph, isCompact: boolean): Scene {
  const points = arrange(graph);
  const sizes = graph.vertices.map((vertex) => shapeOf(vertex, isCompact));
  const composedAt = (scale: number): Composer => {
    const shapes = points.map(({ x, y }, at) => ({ ...sizes[at], x: Math.round(x * scale), y: Math.round(y * scale) }));
    return compose(graph, shapes, isCompact);
  };
  const least = isCompact ? SCALES.compact : scaleFor(graph, points, sizes);
  const tight = composedAt(least);
  const roomier = tight.clashes > 0 ? ZOOMS.map((zoom) => composedAt(zoom * least)) : [];
  const { shapes, routes, labels } = cheapest([tight, ...roomier], ({ clashes }, at) => clashes + at);
  const course = routes.flatMap(({ curve }) => CURVE_SAMPLES.map((share) => along(curve, share)));
  return { shapes, routes, labels, bounds: boundsOf([...shapes, ...labels, ...course]) };
}
