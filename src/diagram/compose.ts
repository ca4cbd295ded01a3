/**
 * Finds the course of each edge and a free place for each label, around vertices that are already placed. Each choice is
 * the cheapest of a few candidates, by how much ink they would cover. A bond joins two vertices. A stub has one: it is
 * an open leg, or a loop. Lengths are in pixels.
 */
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
import { FONT_SIZES, LINE_HEIGHT, MAX_NAME_LENGTH, shortened, widthOf } from './text.js';

/** A vertex with its place and size. */
export interface Shape extends Box, Vertex {}

export interface RoutedEdge {
  readonly edge: Edge;
  /** The control points of a Bézier curve. */
  readonly curve: readonly Point[];
}

export interface TextLabel extends Box {
  readonly lines: readonly string[];
  readonly isOpen: boolean;
}

const MAX_LINES = 6;
/** How bad it is to draw over a vertex or a label, and over an edge. */
const INK_WEIGHT = { solid: 4, edge: 1 };
const STUB_LENGTH = { labeled: 24, compact: 8 };
/** How far each of two parallel bonds bows out. */
const PARALLEL_BOW = { labeled: 26, compact: 8 };
/** The bows that a bond tries, to get round a vertex. */
const DETOURS = [30, -30, 60, -60, 90, -90];
/** The space to keep between a vertex and a straight or a bowed edge, and around labels. */
const CLEARANCE = { straight: 6, bowed: 8, stubLabel: 4, bondLabel: 5, besideStubLabel: 20, besideLabel: 6 };
const JUNCTION_LABEL_GAPS = [9, 16];
/** Where a bond's label may go, as shares of its length. */
const LABEL_POSITIONS = [0.5, 0.35, 0.65, 0.2, 0.8];
/** What each later candidate for a label's place costs more, in ink. */
const LABEL_BIAS = 0.25;
/** The margin of a label's box that its letters leave blank. */
const LABEL_BLANK = { width: 8, height: 6 };
/** A cubic Bézier loop reaches this share of the way to its control points. */
const LOOP_REACH = 0.75;
/** Two edges at a vertex crowd each other when the cosine of their angle is over `minCosine`. */
const CROWDING = { minCosine: -0.2, weight: 40 };

/** The ways that a stub may point, as x and y by turns: along the axes, then diagonally, then in between. */
const WAYS = [
  [0, 1, 0, -1, -1, 0, 1, 0],
  [-1, 1, 1, 1, -1, -1, 1, -1],
  [-2, 5, 2, 5, -2, -5, 2, -5, -5, 2, 5, 2, -5, -2, 5, -2],
].flatMap((pairs, rank) =>
  pairs.flatMap((x, at) => (at % 2 ? [] : { way: direction(ORIGIN, { x, y: pairs[at + 1] }), bias: rank + at / 100 })),
);

export function labelOf(names: readonly string[], isOpen = false): TextLabel {
  const shown =
    names.length > MAX_LINES ? [...names.slice(0, MAX_LINES - 1), `+${names.length - MAX_LINES + 1}`] : names;
  const lines = shown.map((name) => shortened(name, MAX_NAME_LENGTH));
  const width = Math.max(...lines.map((line) => widthOf(line, FONT_SIZES.label)));
  return { ...ORIGIN, lines, isOpen, width, height: lines.length * LINE_HEIGHT };
}

/** The label just clear of a line through `point` that is square to `way`. */
function beside(label: TextLabel, point: Point, way: Point, gap: number): TextLabel {
  return { ...label, ...moved(point, way, gap + (Math.abs(way.x) * label.width + Math.abs(way.y) * label.height) / 2) };
}

export class Composer {
  readonly routes: RoutedEdge[] = [];
  readonly labels: TextLabel[] = [];
  /** How much of its labels had to be written over something else. */
  clashes = 0;
  private readonly ink = new Ink();
  /** For each vertex, the ways in which edges leave it. */
  private readonly taken: Point[][];

  constructor(
    readonly shapes: readonly Shape[],
    private readonly isCompact: boolean,
  ) {
    this.ink.add(shapes, INK_WEIGHT.solid);
    this.taken = shapes.map(() => []);
  }

  /** A bond goes round a vertex that is in its way. Two parallel ones bow apart, each to its `side`, 1 or -1. */
  bond(edge: Edge, to: number, side: number): void {
    const a = this.shapes[edge.from];
    const b = this.shapes[to];
    const bowed = (bow: number): Point[] => [a, moved(between(a, b), normal(direction(a, b)), bow), b];
    const others = this.isCompact ? [] : this.shapes.filter((shape) => shape !== a && shape !== b);
    const inTheWay = others.some((shape) => distanceToSegment(shape, a, b) < shape.height / 2 + CLEARANCE.straight);
    const grazes = (curve: Point[]): number =>
      strokeOf(curve).filter((point) =>
        others.some((shape) => distance(shape, point) < reach(shape, direction(shape, point)) + CLEARANCE.bowed),
      ).length;
    if (side) this.draw(edge, bowed(side * Math.sign(to - edge.from) * PARALLEL_BOW[this.style]));
    else this.draw(edge, inTheWay ? cheapest(DETOURS.map(bowed), grazes) : [a, b]);
    this.taken[edge.from].push(direction(a, b));
    this.taken[to].push(direction(b, a));
  }

  /** An open leg or a loop goes where there is most room. */
  stub(edge: Edge): void {
    const shape = this.shapes[edge.from];
    const isOpen = edge.to === undefined;
    const length = STUB_LENGTH[this.style];
    const label = labelOf(edge.names, isOpen);
    const candidates = WAYS.map(({ way, bias }) => {
      const border = reach(shape, way);
      const near = moved(shape, way, border + CLEARANCE.straight);
      const tip = moved(shape, way, border + length);
      const far = moved(shape, way, (border + length) / LOOP_REACH);
      const loop = [shape, moved(far, normal(way), 2 * length), moved(far, normal(way), -2 * length), shape];
      const placed = { ...label, ...moved(tip, way, CLEARANCE.stubLabel + reach(label, way)) };
      const closeness = this.taken[edge.from].map((other) => Math.max(0, dot(way, other) - CROWDING.minCosine));
      const crowding = closeness.reduce((sum, close) => sum + close * close * close, 0);
      const room = { ...placed, width: placed.width + CLEARANCE.besideStubLabel };
      const overlap = this.ink.under(this.isCompact ? [] : [...strokeOf([near, tip]), placed, room]);
      return { way, placed, curve: isOpen ? [shape, tip] : loop, cost: CROWDING.weight * crowding + bias + overlap };
    });
    const { way, placed, curve } = cheapest(candidates, ({ cost }) => cost);
    this.taken[edge.from].push(way);
    this.draw(edge, curve);
    if (!this.isCompact) this.write([placed]);
  }

  labelBond({ edge, curve }: RoutedEdge): void {
    const a = this.shapes[edge.from];
    const b = this.shapes[edge.to as number];
    const way = direction(a, b);
    const [start, end] = [a, b].map((shape) => reach(shape, way) / distance(a, b));
    const upward = normal(way.x < 0 ? direction(b, a) : way);
    const outward = curve.length > 2 ? direction(between(a, b), curve[1]) : upward;
    const places = LABEL_POSITIONS.map((share) => along(curve, start + share * (1 - start - end)));
    const sides = [outward, moved(ORIGIN, outward, -1)];
    this.write(
      places.flatMap((place) => sides.map((side) => beside(labelOf(edge.names), place, side, CLEARANCE.bondLabel))),
    );
  }

  labelJunction(shape: Shape): void {
    this.write(
      JUNCTION_LABEL_GAPS.flatMap((gap) => WAYS.map(({ way }) => beside(labelOf([shape.text]), shape, way, gap))),
    );
  }

  private get style(): 'compact' | 'labeled' {
    return this.isCompact ? 'compact' : 'labeled';
  }

  private draw(edge: Edge, curve: readonly Point[]): void {
    this.routes.push({ edge, curve });
    if (!this.isCompact) this.ink.add(strokeOf(curve), INK_WEIGHT.edge);
  }

  /** Writes a label in the freest of its possible places. */
  private write(candidates: readonly TextLabel[]): void {
    const label = cheapest(candidates, (candidate, at) => this.ink.under([candidate]) + at * LABEL_BIAS);
    this.labels.push(label);
    const letters = { ...label, width: label.width - LABEL_BLANK.width, height: label.height - LABEL_BLANK.height };
    this.clashes += this.ink.under([letters]);
    this.ink.add([{ ...label, width: label.width + CLEARANCE.besideLabel }], INK_WEIGHT.solid);
  }
}

export function compose(graph: Graph, shapes: readonly Shape[], isCompact: boolean): Composer {
  const composer = new Composer(shapes, isCompact);
  const isStub = ({ from, to = from }: Edge): boolean => from === to;
  const bonds = graph.edges.filter((edge) => !isStub(edge));
  // Parallel bonds are neighbors in the list.
  const ends = bonds.map(({ from, to }) => [from, to].sort().join());
  for (const [at, edge] of bonds.entries()) {
    const side = Number(ends[at] === ends[at + 1]) - Number(ends[at] === ends[at - 1]);
    composer.bond(edge, edge.to as number, side);
  }
  const labeled = isCompact ? [] : composer.routes.filter(({ edge }) => !edge.isSpoke);
  for (const edge of graph.edges.filter(isStub)) composer.stub(edge);
  for (const route of labeled) composer.labelBond(route);
  for (const shape of shapes) if (shape.kind === 'junction' && shape.text) composer.labelJunction(shape);
  return composer;
}
