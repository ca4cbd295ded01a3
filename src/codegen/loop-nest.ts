/**
 * What a schedule is made of: buffers, and loop nests that each fill one buffer. Nothing here knows a target. In
 *
 *     y[b, o] = relu(sum[i](x[b, i] * w[i, o]) + bias[o])
 *
 * `b` and `o` are the *free* loops, `i` is a *summed* loop, the product is the *body* of the *reduction*, and the whole
 * right side is the *value*.
 */

import { BYTES, type ElementType, type FloatType } from '../base/dtype.js';
import type { TensorData } from '../base/tensor.js';
import type { MapOp } from '../ir/elementwise.js';
import { type Index, type IndexMap, indicesOf, volume } from '../ir/index-map.js';
import type { LookupSite } from '../ir/lookup-error.js';
import { formatShape, hinted, type OpenDim, type Size, times } from '../ir/size.js';

/** `bind` nests run once, when the params are bound; `run` nests run on every call. */
export type Phase = 'bind' | 'run';

export interface Buffer {
  readonly name: string;
  /** A `carry` belongs to a scan, which overwrites it in each step. */
  readonly role:
    | 'input'
    | 'param'
    | 'state'
    | 'carry'
    | 'output'
    | 'constant'
    | 'intermediate'
    | 'scratch'
    | 'packed'
    | 'view';
  readonly dtype: ElementType;
  readonly shape: readonly Size[];
  /** Whether its contents are the same on every run. */
  readonly isFixed: boolean;
  /** The axes from outermost to innermost in memory. Only an intermediate's may differ from row-major. */
  layout: readonly number[];
  /** The contents of a constant. */
  readonly data?: TensorData;
  /** A view is another buffer, shifted by `step` elements for each index at which a chain's loop stands. */
  readonly view?: { readonly of: Buffer; readonly shifts: readonly { readonly loop: number; readonly step: Size }[] };
}

/** An element of a buffer. Each position is an index map, or is itself read from a buffer of integers. */
export interface Access {
  readonly buffer: Buffer;
  readonly at: readonly (IndexMap | Access)[];
}

/** A value at one point of a nest's loops. Shared subexpressions are shared objects. */
export type Expr =
  /** Converted from the buffer's type to the nest's. Zero if an index map leaves its axis. */
  | { readonly kind: 'load'; readonly access: Access }
  | { readonly kind: 'number'; readonly value: number }
  /** The value of an index map, as a float. */
  | { readonly kind: 'position'; readonly axis: IndexMap }
  | { readonly kind: 'apply'; readonly op: MapOp; readonly args: readonly Expr[] }
  /** The result of the nest's reduction. */
  | { readonly kind: 'reduced' };

export interface Reduction {
  readonly op: 'sum' | 'max' | 'min';
  readonly body: Expr;
}

/** What each reduction starts from, and the primitive that takes in one more term. */
export const IDENTITY = { sum: 0, max: -Infinity, min: Infinity };
export const COMBINE = { sum: 'add', max: 'maximum', min: 'minimum' } as const;

/** Consecutive nests that have the same one run `count` times together: see `schedule/repeats.ts`. */
export interface Repeat {
  readonly count: Size;
}

/** For each value of `free`: reduce over `summed`, compute `value`, and store it. */
export interface LoopNest {
  readonly phase: Phase;
  readonly dtype: FloatType;
  readonly free: readonly Index[];
  readonly summed: readonly Index[];
  readonly reduction?: Reduction;
  readonly value: Expr;
  readonly store: Access;
  /**
   * Whether the buffer is cleared and the values are added to it; stores outside it are then dropped.
   * Otherwise each element is stored exactly once.
   */
  readonly accumulates: boolean;
  /** Whether the first axis of the buffer holds the levels of each total: see `wgsl/levels.ts`. */
  readonly hasLevels?: boolean;
  /** Outermost first. */
  readonly repeats?: readonly Repeat[];
  /** An i32 scalar. If it is 0, the nest need not run: see `fuse/branches.ts`. */
  readonly condition?: Buffer;
}

export interface Schedule {
  /** In the order of running, all `bind` nests first. */
  readonly nests: readonly LoopNest[];
  /** Inputs, params and state, in the program's order. */
  readonly inputs: readonly Buffer[];
  readonly outputs: readonly Buffer[];
  readonly dims: readonly OpenDim[];
}

export function makeBuffer(buffer: Omit<Buffer, 'layout'>): Buffer {
  return { ...buffer, layout: buffer.shape.map((_, axis) => axis) };
}

/** The stride of each axis, in elements. */
export function stridesOf({ shape, layout }: Buffer): Size[] {
  const strides: Size[] = shape.map(() => 1);
  for (let at = layout.length - 2; at >= 0; at--)
    strides[layout[at]] = times(strides[layout[at + 1]], shape[layout[at + 1]]);
  return strides;
}

export function bytesOf({ shape, dtype }: Buffer): Size {
  const bytes = shape.reduce(times, BYTES[dtype]);
  return typeof bytes === 'number' ? Math.ceil(bytes) : bytes;
}

/** The size of a buffer, with open dimensions at their hints. */
export function hintedBytes(buffer: Buffer): number {
  return hinted(bytesOf(buffer));
}

/** The buffer that owns the memory: itself, unless it is a view. */
export function baseOf(buffer: Buffer): Buffer {
  return buffer.view?.of ?? buffer;
}

export function isAccess(position: IndexMap | Access): position is Access {
  return 'buffer' in position;
}

/** The distinct subexpressions of an expression, itself included. */
export function subexpressions(expr: Expr, found = new Set<Expr>()): Set<Expr> {
  if (found.has(expr)) return found;
  found.add(expr);
  if (expr.kind === 'apply') for (const arg of expr.args) subexpressions(arg, found);
  return found;
}

/** An access, and those that it looks its positions up with. */
export function withLookups(access: Access): Access[] {
  return [access, ...access.at.filter(isAccess).flatMap(withLookups)];
}

export function loadsOf(expr: Expr): Access[] {
  const loads: Access[] = [];
  for (const part of subexpressions(expr)) if (part.kind === 'load') loads.push(part.access);
  return loads;
}

type Computation = Pick<LoopNest, 'reduction' | 'value' | 'store'>;

export function expressionsOf({ reduction, value }: Computation): Expr[] {
  return reduction ? [reduction.body, value] : [value];
}

/** Every access by which a nest reads memory. */
export function readsOf(nest: Computation): Access[] {
  const lookups = nest.store.at.filter(isAccess);
  return [...expressionsOf(nest).flatMap(loadsOf), ...lookups].flatMap(withLookups);
}

/** The buffer that a nest stores to, and then those that it reads. */
export function buffersOf(nest: Computation): Buffer[] {
  return [...new Set([nest.store, ...readsOf(nest)].map((access) => access.buffer))];
}

/** For each buffer, the nests that read it: once for each access. */
export function readersOf(nests: readonly LoopNest[]): Map<Buffer, [LoopNest, Access][]> {
  const readers = new Map<Buffer, [LoopNest, Access][]>();
  for (const nest of nests) {
    for (const access of readsOf(nest)) {
      if (!readers.has(access.buffer)) readers.set(access.buffer, []);
      readers.get(access.buffer)?.push([nest, access]);
    }
  }
  return readers;
}

export function indicesOfAccess(access: Access): Index[] {
  return indicesOf(
    withLookups(access).flatMap(({ at }) => at.filter((position): position is IndexMap => !isAccess(position))),
  );
}

/** The two sides of a product, in some semiring, which a target can tile for reuse; otherwise just the body. */
export function factorsOf({ op, body }: Reduction): readonly Expr[] {
  const isProduct = body.kind === 'apply' && (body.op === 'mul' || (body.op === 'add' && op !== 'sum'));
  return isProduct ? body.args : [body];
}

/** How many points the loops have, with open dimensions at their hints. */
export function workOf(nest: Pick<LoopNest, 'free' | 'summed'>): number {
  return hinted(volume(nest.free)) * hinted(volume(nest.summed));
}

/** How often a nest runs, with open dimensions at their hints. */
export function timesRun({ repeats = [] }: Pick<LoopNest, 'repeats'>): number {
  return repeats.reduce((total, { count }) => total * hinted(count), 1);
}

/** Rebuilds an expression from the leaves up, keeping what is shared shared. */
export function mapLeaves(expr: Expr, replace: (leaf: Expr) => Expr, done = new Map<Expr, Expr>()): Expr {
  let result = done.get(expr);
  if (!result) {
    result =
      expr.kind === 'apply' ? { ...expr, args: expr.args.map((arg) => mapLeaves(arg, replace, done)) } : replace(expr);
    done.set(expr, result);
  }
  return result;
}

/** The same computation with other loads and another store. Lookups are left to `replace`. */
export function mapAccesses<T extends Computation>(nest: T, replace: (access: Access) => Access): T {
  const leaf = (expr: Expr): Expr => (expr.kind === 'load' ? { kind: 'load', access: replace(expr.access) } : expr);
  const reduction = nest.reduction && { op: nest.reduction.op, body: mapLeaves(nest.reduction.body, leaf) };
  return { ...nest, reduction, value: mapLeaves(nest.value, leaf), store: replace(nest.store) };
}

/** The same nest with other buffers in the place of some, in its lookups too. */
export function withBuffers(nest: LoopNest, replacements: ReadonlyMap<Buffer, Buffer>): LoopNest {
  const move = ({ buffer, at }: Access): Access => ({
    buffer: replacements.get(buffer) ?? buffer,
    at: at.map((position) => (isAccess(position) ? move(position) : position)),
  });
  return mapAccesses(nest, move);
}

/** Whether a nest can stop the run, by looking up a position that is out of range. */
export function hasLookups(nest: Computation): boolean {
  return [nest.store, ...readsOf(nest)].some((access) => access.at.some(isAccess));
}

/** A buffer, as an error message names it. */
export function titleOf({ name, shape }: Buffer): string {
  return name ? `'${name}'` : `a tensor of shape ${formatShape(shape)}`;
}

export function lookupSite(ids: Access, table: Access, size: Size): LookupSite {
  return { ids: titleOf(ids.buffer), table: titleOf(table.buffer), size };
}

/** The two products in a sum's term such as `a * b + c * d`, which takes two multiply-adds. Nothing for any other term. */
export function addedProducts({ op, body }: Reduction): readonly Expr[] | undefined {
  const isProduct = (expr: Expr): boolean => expr.kind === 'apply' && expr.op === 'mul';
  return op === 'sum' && body.kind === 'apply' && body.op === 'add' && body.args.every(isProduct)
    ? body.args
    : undefined;
}

/**
 * The terms of all sums in one run, without the work that is done when the params are bound. `inSemirings` adds those of
 * any other reduction of products, which may also be just a `max` with a scaling fused into it.
 */
export function multiplyAddsPerRun({ nests }: Schedule, { inSemirings = false } = {}): number {
  const sums = nests.filter(
    ({ phase, reduction }) =>
      phase === 'run' && reduction && (reduction.op === 'sum' || (inSemirings && factorsOf(reduction).length > 1)),
  );
  const perTerm = ({ reduction }: LoopNest): number => (addedProducts(reduction as Reduction) ? 2 : 1);
  return sums.reduce((total, nest) => total + timesRun(nest) * workOf(nest) * perTerm(nest), 0);
}
