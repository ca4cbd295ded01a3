/** Finds the course of each edge and a free place for each label, around vertices that are already placed. */
import {
  along,
  type Box,
  between,
  cheapest,
  direction,
  distance,
  distanceToSegment,
  dot,
  moved,
  normal,
  ORIGIN,
  type Point,
  reach,
} from './geometry.js';
import type { Edge, Graph, Vertex } from './graph.js';
import { Ink, strokeOf } from './ink.js';
import { FONT_SIZES, LINE_HEIGHT, shortened, widthOf } from './text.js';

export interface Shape extends Box, Vertex {}

export interface Wire {
  readonly edge: Edge;
  /** The control points of a Bézier curve. */
  readonly curve: readonly Point[];
}

export interface Label extends Box {
  readonly lines: readonly string[];
  readonly isOpen: boolean;
}

const MAX_LINES = 6;

/** The ways that a leg may point, the most usual first. */
const WAYS = [
  [0, 1, 0, -1, -1, 0, 1, 0],
  [-1, 1, 1, 1, -1, -1, 1, -1],
  [-2, 5, 2, 5, -2, -5, 2, -5, -5, 2, 5, 2, -5, -2, 5, -2],
].flatMap((pairs, rank) =>
  pairs.flatMap((x, at) => (at % 2 ? [] : { way: direction(ORIGIN, { x, y: pairs[at + 1] }), bias: rank + at / 100 })),
);

export function labelOf(names: readonly string[], isOpen = false): Label {
  const shown =
    names.length > MAX_LINES ? [...names.slice(0, MAX_LINES - 1), `+${names.length - MAX_LINES + 1}`] : names;
  const lines = shown.map((name) => shortened(name, 22));
  const width = Math.max(...lines.map((line) => widthOf(line, FONT_SIZES.label)));
  return { ...ORIGIN, lines, isOpen, width, height: lines.length * LINE_HEIGHT };
}

/** The label just clear of a line through `point` that is square to `way`. */
function beside(label: Label, point: Point, way: Point, gap: number): Label {
  return { ...label, ...moved(point, way, gap + (Math.abs(way.x) * label.width + Math.abs(way.y) * label.height) / 2) };
}

export class Composer {
  readonly wires: Wire[] = [];
  readonly labels: Label[] = [];
  /** How much of its labels had to be written over something else. */
  clashes = 0;
  private readonly ink = new Ink();
  /** For each vertex, the ways in which wires leave it. */
  private readonly taken: Point[][];

  constructor(
    readonly shapes: readonly Shape[],
    private readonly isCompact: boolean,
  ) {
    this.ink.add(shapes, 4);
    this.taken = shapes.map(() => []);
  }

  /** Twins bow apart, and a single edge goes round a vertex that is in its way. */
  bond(edge: Edge, to: number, twinSide: number): void {
    const [a, b] = [this.shapes[edge.from], this.shapes[to]];
    const bowed = (bow: number): Point[] => [a, moved(between(a, b), normal(direction(a, b)), bow), b];
    const others = this.isCompact ? [] : this.shapes.filter((shape) => shape !== a && shape !== b);
    const inTheWay = others.some((shape) => distanceToSegment(shape, a, b) < shape.height / 2 + 6);
    const grazes = (curve: Point[]): number =>
      strokeOf(curve).filter((point) =>
        others.some((shape) => distance(shape, point) < reach(shape, direction(shape, point)) + 8),
      ).length;
    if (twinSide) this.draw(edge, bowed(twinSide * Math.sign(to - edge.from) * (this.isCompact ? 8 : 26)));
    else this.draw(edge, inTheWay ? cheapest([30, -30, 60, -60, 90, -90].map(bowed), grazes) : [a, b]);
    this.taken[edge.from].push(direction(a, b));
    this.taken[to].push(direction(b, a));
  }

  /** An open leg or a loop goes where there is most room. */
  stub(edge: Edge): void {
    const [shape, isOpen] = [this.shapes[edge.from], edge.to === undefined];
    const [length, label] = [this.isCompact ? 8 : 24, labelOf(edge.names, isOpen)];
    const candidates = WAYS.map(({ way, bias }) => {
      const border = reach(shape, way);
      const [near, tip, far] = [border + 6, border + length, (border + length) / 0.75].map((by) =>
        moved(shape, way, by),
      );
      const loop = [shape, moved(far, normal(way), 2 * length), moved(far, normal(way), -2 * length), shape];
      const placed = { ...label, ...moved(tip, way, 4 + reach(label, way)) };
      const closeness = this.taken[edge.from].map((other) => Math.max(0, dot(way, other) + 0.2));
      const crowding = closeness.reduce((sum, close) => sum + close * close * close, 0);
      const room = { ...placed, width: placed.width + 20 };
      const overlap = this.ink.under(this.isCompact ? [] : [...strokeOf([near, tip]), placed, room]);
      return { way, placed, curve: isOpen ? [shape, tip] : loop, cost: 40 * crowding + bias + overlap };
    });
    const { way, placed, curve } = cheapest(candidates, ({ cost }) => cost);
    this.taken[edge.from].push(way);
    this.draw(edge, curve);
    if (!this.isCompact) this.write([placed]);
  }

  labelBond({ edge, curve }: Wire): void {
    const [a, b] = [this.shapes[edge.from], this.shapes[edge.to as number]];
    const way = direction(a, b);
    const [start, end] = [a, b].map((shape) => reach(shape, way) / distance(a, b));
    const upward = normal(way.x < 0 ? direction(b, a) : way);
    const outward = curve.length > 2 ? direction(between(a, b), curve[1]) : upward;
    const places = [0.5, 0.35, 0.65, 0.2, 0.8].map((share) => along(curve, start + share * (1 - start - end)));
    const sides = [outward, moved(ORIGIN, outward, -1)];
    this.write(places.flatMap((place) => sides.map((side) => beside(labelOf(edge.names), place, side, 5))));
  }

  labelJunction(shape: Shape): void {
    this.write([9, 16].flatMap((gap) => WAYS.map(({ way }) => beside(labelOf([shape.text]), shape, way, gap))));
  }

  private draw(edge: Edge, curve: readonly Point[]): void {
    this.wires.push({ edge, curve });
    if (!this.isCompact) this.ink.add(strokeOf(curve), 1);
  }

  private write(candidates: readonly Label[]): void {
    const label = cheapest(candidates, (candidate, at) => this.ink.under([candidate]) + at / 4);
    this.labels.push(label);
    this.clashes += this.ink.under([{ ...label, width: label.width - 8, height: label.height - 6 }]);
    this.ink.add([{ ...label, width: label.width + 6 }], 4);
  }
}

export function compose(graph: Graph, shapes: readonly Shape[], isCompact: boolean): Composer {
  const composer = new Composer(shapes, isCompact);
  const isStub = ({ from, to = from }: Edge): boolean => from === to;
  const bonds = graph.edges.filter((edge) => !isStub(edge));
  // Twins are neighbours in the list.
  const ends = bonds.map(({ from, to }) => [from, to].sort().join());
  for (const [at, edge] of bonds.entries())
    composer.bond(edge, edge.to as number, Number(ends[at] === ends[at + 1]) - Number(ends[at] === ends[at - 1]));
  const labelled = isCompact ? [] : composer.wires.filter(({ edge }) => !edge.isSpoke);
  for (const edge of graph.edges.filter(isStub)) composer.stub(edge);
  for (const wire of labelled) composer.labelBond(wire);
  for (const shape of shapes) if (shape.kind === 'junction' && shape.text) composer.labelJunction(shape);
  return composer;
}
