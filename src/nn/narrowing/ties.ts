/**
 * Which positions of a program's axes stand or fall together. Each position of a seeded axis starts a *unit*, and units
 * spread through index maps to every axis and loop index that they touch. Two that meet become one, as in a residual
 * sum. Leaving out a unit everywhere changes no other element, unless something blocks it.
 */
import { type Index, type IndexMap, indicesOf } from '../../ir/index-map.js';
import type { Node } from '../../ir/node.js';
import { type Program, usersOf } from '../../ir/program.js';
import { type AxisWire, inverseOf, wiresOf } from './wires.js';

/** The unit at each position, or `NONE`. */
export type Units = readonly number[];
export const NONE = -1;

/** One of a node's axes, by its number, or one of its loop indices. */
export type AxisOrIndex = number | Index;

const MIXED = 'are mixed outside a layer, as by a layer norm or a softmax';
const REARRANGED = 'are split into groups, such as attention heads, or rearranged';
const LOOKED_UP = 'are looked up by position';

export class Ties {
  private readonly marks = new Map<Node, Map<AxisOrIndex, number[]>>();
  private readonly wires = new Map<Node, AxisWire[]>();
  private readonly users: ReadonlyMap<Node, readonly Node[]>;
  private readonly pending = new Set<Node>();
  /** A union-find forest. */
  private readonly parents: number[] = [];
  private readonly obstacles = new Map<number, string>();

  /** A sum over a unit blocks it, but in the contraction of a reader over that reader's index. */
  constructor(
    program: Program,
    private readonly readers: ReadonlyMap<Node, Index | undefined>,
  ) {
    this.users = usersOf(program);
  }

  /** Starts a unit at each position that has none. */
  seed(node: Node, axis: number): void {
    const known = this.unitsAt(node, axis);
    const fresh = (): number => this.parents.push(this.parents.length) - 1;
    this.mark(
      node,
      axis,
      Array.from({ length: node.shape[axis] as number }, (_, at) => ((known?.[at] ?? NONE) === NONE ? fresh() : NONE)),
    );
    for (const next of this.pending) {
      this.pending.delete(next);
      this.spread(next);
    }
  }

  unitsAt(node: Node, place: AxisOrIndex): Units | undefined {
    return this.marks
      .get(node)
      ?.get(place)
      ?.map((unit) => this.root(unit));
  }

  /** The units of each axis and index that has any. */
  get all(): Units[] {
    return [...this.marks].flatMap(([node, own]) => [...own.keys()].map((place) => this.unitsAt(node, place) as Units));
  }

  /** `reason` completes "They...". The first that a unit is given stays. */
  block(units: Units | undefined, reason: string): void {
    for (const unit of units ?? []) if (unit !== NONE && !this.obstacles.has(unit)) this.obstacles.set(unit, reason);
  }

  obstacleTo(unit: number): string | undefined {
    return this.obstacles.get(unit);
  }

  private root(unit: number): number {
    let root = unit;
    while (root !== NONE && this.parents[root] !== root) root = this.parents[root];
    return root;
  }

  private join(a: number, b: number): void {
    const [older, newer] = [this.root(a), this.root(b)].sort((x, y) => x - y);
    this.parents[newer] = older;
    if (this.obstacles.has(newer)) this.block([older], this.obstacles.get(newer) as string);
  }

  private mark(node: Node, place: AxisOrIndex, units: Units): void {
    if (units.every((unit) => unit === NONE)) return;
    const own = this.marks.get(node) ?? new Map<AxisOrIndex, number[]>();
    const marks = own.get(place) ?? units.map(() => NONE);
    this.marks.set(node, own.set(place, marks));
    const isNew = units.some((unit, at) => unit !== NONE && marks[at] === NONE);
    for (const [at, unit] of units.entries()) {
      if (marks[at] === NONE) marks[at] = unit;
      else if (unit !== NONE && unit !== marks[at]) this.join(unit, marks[at]);
    }
    if (isNew && typeof place === 'number')
      for (const next of [node, ...(this.users.get(node) ?? [])]) this.pending.add(next);
  }

  /** From the axes that a node touches to its indices, and back. */
  private spread(node: Node): void {
    const wires = this.wires.get(node) ?? wiresOf(node);
    this.wires.set(node, wires);
    for (const wire of wires) this.pull(node, wire);
    for (const wire of wires) this.push(node, wire);
    const indicesIn = (some: readonly AxisWire[]): Index[] => indicesOf(some.flatMap(({ map }) => map ?? []));
    const free = [...indicesIn(wires.filter((wire) => wire.node === node)), this.readers.get(node)];
    for (const index of indicesIn(wires)) if (!free.includes(index)) this.block(this.unitsAt(node, index), MIXED);
  }

  private pull(owner: Node, { node, axis, map }: AxisWire): void {
    const units = this.unitsAt(node, axis);
    if (!units) return;
    const [carrier] = map ? indicesOf([map]).flatMap((index) => carriedBy(index, map, units) ?? []) : [];
    if (carrier) this.mark(owner, carrier.index, carrier.units);
    // A layer norm reads one fixed position, as the origin for the rest.
    else if (map?.terms.length === 0) this.block(units, MIXED);
    else this.block(units, map ? REARRANGED : LOOKED_UP);
  }

  private push(owner: Node, { node, axis, map }: AxisWire): void {
    for (const index of map ? indicesOf([map]) : []) {
      const units = this.unitsAt(owner, index);
      const values = units && inverseOf(map as IndexMap, node.shape[axis], index);
      if (values)
        this.mark(
          node,
          axis,
          values.map((value) => units[value] ?? NONE),
        );
      else this.block(units, REARRANGED);
    }
  }
}

/** The unit at each value of an index, if that index alone decides the unit along the axis. */
function carriedBy(index: Index, map: IndexMap, along: Units): { index: Index; units: Units } | undefined {
  const values = inverseOf(map, along.length, index);
  if (!values) return undefined;
  const byValue = new Map(values.map((value, position) => [value, along[position]]));
  if (values.some((value, position) => byValue.get(value) !== along[position])) return undefined;
  return { index, units: Array.from({ length: index.size as number }, (_, value) => byValue.get(value) ?? NONE) };
}
