/** Points and boxes in the plane. */

export interface Point {
  readonly x: number;
  readonly y: number;
}

/** A rectangle, with its center at `x` and `y`. */
export interface Box extends Point {
  readonly width: number;
  readonly height: number;
}

export const ORIGIN: Point = { x: 0, y: 0 };

export const moved = (from: Point, { x, y }: Point, times = 1): Point => ({
  x: from.x + times * x,
  y: from.y + times * y,
});

export const dot = (a: Point, b: Point): number => a.x * b.x + a.y * b.y;

export const normal = ({ x, y }: Point): Point => ({ x: y, y: -x });

export const between = (a: Point, b: Point, share = 0.5): Point => moved(a, moved(b, a, -1), share);

/** Not `Math.hypot`, whose last bit differs between engines. */
export const distance = (a: Point, b: Point): number =>
  Math.sqrt((a.x - b.x) * (a.x - b.x) + (a.y - b.y) * (a.y - b.y));

export function direction(from: Point, to: Point): Point {
  const length = distance(from, to);
  return length === 0 ? { x: 1, y: 0 } : { x: (to.x - from.x) / length, y: (to.y - from.y) / length };
}

/** A point of the Bézier curve with these control points. */
export function along(curve: readonly Point[], share: number): Point {
  if (curve.length === 1) return curve[0];
  const lower = curve.slice(1).map((point, at) => between(curve[at], point, share));
  return along(lower, share);
}

// `distanceToSegment` and `crosses` are the inner loop of `tidy.ts`, and so allocate nothing.

export function distanceToSegment(point: Point, a: Point, b: Point): number {
  const dx = b.x - a.x;
  const dy = b.y - a.y;
  const share = Math.min(1, Math.max(0, ((point.x - a.x) * dx + (point.y - a.y) * dy) / (dx * dx + dy * dy || 1)));
  const x = a.x + share * dx - point.x;
  const y = a.y + share * dy - point.y;
  return Math.sqrt(x * x + y * y);
}

/** Its sign says on which side of the line through `a` and `b` the point `c` lies. */
const side = (a: Point, b: Point, c: Point): number => (b.y - a.y) * (c.x - a.x) - (b.x - a.x) * (c.y - a.y);

/** Whether the segment from `a` to `b` crosses that from `c` to `d`. */
export function crosses(a: Point, b: Point, c: Point, d: Point): boolean {
  return side(a, b, c) * side(a, b, d) < 0 && side(c, d, a) * side(c, d, b) < 0;
}

/** How far a box's border is from its center in a direction. */
export const reach = ({ width, height }: Omit<Box, keyof Point>, way: Point): number =>
  Math.min(width / Math.abs(way.x), height / Math.abs(way.y)) / 2;

export function boundsOf(shapes: readonly (Point & Partial<Box>)[]): Box {
  let left = Infinity;
  let right = -Infinity;
  let top = Infinity;
  let bottom = -Infinity;
  for (const { x, y, width = 0, height = 0 } of shapes) {
    left = Math.min(left, x - width / 2);
    right = Math.max(right, x + width / 2);
    top = Math.min(top, y - height / 2);
    bottom = Math.max(bottom, y + height / 2);
  }
  return { x: (left + right) / 2, y: (top + bottom) / 2, width: right - left, height: bottom - top };
}

/** The first of the candidates that cost least. */
export function cheapest<T>(candidates: readonly T[], costOf: (candidate: T, at: number) => number): T {
  const costs = candidates.map(costOf);
  return candidates[costs.indexOf(Math.min(...costs))];
}
