/** Loads, arithmetic and stores at one point of a nest's loops, for one element or for four side by side. */

import { isStoredType } from '../../base/dtype.js';
import type { MapOp } from '../../ir/elementwise.js';
import type { Index, IndexMap } from '../../ir/index-map.js';
import { siteNumber } from '../../ir/lookup-error.js';
import { hinted, type Size, sameSize, times } from '../../ir/size.js';
import {
  type Access,
  type Buffer,
  baseOf,
  type Expr,
  isAccess,
  type LoopNest,
  loadsOf,
  lookupSite,
  stridesOf,
} from '../loop-nest.js';
import type { Address, Loops } from '../schedule/strided.js';
import { applyOp, floatLiteral, numberLiteral } from './functions.js';
import { type Counters, divide, inRange } from './indexing.js';
import { add, constant, type Integer, integerOf, numberOf, rangeOf, scaled, shifted } from './integers.js';
import { LEVELS, TERMS_PER_LEVEL } from './levels.js';
import { type GuardedIndex, loadElement, quadTarget, wordTarget } from './memory.js';
import { type Condition, NEVER, type Shader } from './shader.js';
import { applyIntegerOp, isIntegerNest, valueTypeOf } from './whole-numbers.js';

/** What the code of a whole dispatch is written with. */
export interface LaunchContext {
  readonly shader: Shader;
  readonly group: Integer;
  readonly thread: Integer;
  /** Whether a lookup may have failed before, in which case state must stay as it is. */
  readonly guardsState: boolean;
}

/** Where a nest runs. */
export interface NestContext extends LaunchContext {
  readonly nest: LoopNest;
  readonly loops: Loops;
  /** Where the loops of its chain stand. */
  readonly starts: readonly Integer[];
  /** The sizes of those loops. None of them is 0, or no thread would run. */
  readonly chainSizes?: readonly Size[];
  /** The buffers of which each thread has its own block in registers, with the value of each element. */
  readonly registers?: ReadonlyMap<Buffer, string[]>;
  /** When a thread has work of its own, and so may store to memory. */
  readonly storeGuards?: readonly Condition[];
}

/** Operations that a shader compiler may regroup with each other, as it may turn `(a + b) - a` into `b`. */
const REGROUPED: Partial<Record<MapOp, string>> = { add: 'sum', sub: 'sum', mul: 'product', div: 'product' };

/** Whether an argument must be rounded before `op` uses it. A stored weight and its scale may go in any order. */
function mustBeRounded(arg: Expr, op: MapOp): boolean {
  if (arg.kind !== 'apply' || !REGROUPED[op] || REGROUPED[arg.op] !== REGROUPED[op]) return false;
  return !loadsOf(arg).some(({ buffer }) => isStoredType(buffer.dtype));
}

/** Four values as a vector. */
export function vectorOf(values: readonly string[], type = 'vec4f'): string {
  const whole = values[0].slice(0, -2);
  if (values.every((value, at) => value === `${whole}.${'xyzw'[at]}`)) return whole;
  return `${type}(${values.every((value) => value === values[0]) ? values[0] : values.join(', ')})`;
}

/** Writes the statements that compute expressions at one point. Each shared subexpression is written once. */
export class Evaluator {
  private readonly known = new Map<Expr, string>();
  private readonly shader: Shader;
  /** Whether values are i32: see `whole-numbers.ts`. */
  private readonly isInteger: boolean;
  /** The counters of each element. */
  private readonly points: readonly Counters[];

  /** With `quad`, values are vec4f, for four indices of that loop from its counter on. */
  constructor(
    private readonly context: NestContext,
    counters: Counters,
    quad?: Index,
    private readonly reduced?: string,
  ) {
    this.shader = context.shader;
    this.isInteger = isIntegerNest(context.nest);
    this.points = quad
      ? [0, 1, 2, 3].map((at) => new Map(counters).set(quad, shifted(counters.get(quad) as Integer, at)))
      : [counters];
  }

  /** The name of an expression's value. */
  of(expr: Expr): string {
    if (expr.kind === 'reduced') return this.reduced as string;
    if (!this.known.has(expr)) this.known.set(expr, this.shader.shared(this.text(expr)));
    return this.known.get(expr) as string;
  }

  /** An expression's value, with its last operation left unnamed. */
  text(expr: Expr): string {
    const width = this.points.length;
    if (expr.kind === 'reduced') return this.of(expr);
    const type = valueTypeOf(this.context.nest, width);
    if (expr.kind === 'apply' && this.isInteger)
      return applyIntegerOp(
        expr.op,
        expr.args.map((arg) => this.of(arg)),
        type,
      );
    if (expr.kind === 'apply') {
      // Naming every argument also keeps constants from being folded at compile time, where an overflow is an error.
      const args = expr.args.map((arg) =>
        mustBeRounded(arg, expr.op) ? this.shader.shared(applyOp('rounded', [this.of(arg)], width)) : this.of(arg),
      );
      return applyOp(expr.op, args, width);
    }
    const values = this.points.map((counters) => this.leaf(expr, counters));
    return width > 1 ? vectorOf(values, type) : values[0];
  }

  /** Computes the nest's value and stores it. */
  finish(): void {
    const { shader, nest, guardsState, registers, storeGuards = [] } = this.context;
    const value = this.of(nest.value);
    const values = this.points.map((_, at, { length }) => (length > 1 ? `${value}.${'xyzw'[at]}` : value));
    const places = this.points.map((counters) => this.locate(nest.store, counters));
    const held = registers?.get(nest.store.buffer);
    if (held) {
      for (const [at, { index }] of places.entries()) held[numberOf(index) as number] = values[at];
      return;
    }
    const isGuarded = guardsState && nest.store.buffer.role === 'state';
    shader.usesFault ||= isGuarded;
    shader.when(
      [...storeGuards, ...(isGuarded ? [{ text: `atomicLoad(&fault${shader.number}[0]) == 0` }] : [])],
      () => {
        const whole = quadTarget(shader, baseOf(nest.store.buffer), places);
        if (whole) shader.line(`${whole} = ${value};`);
        else
          for (const [at, place] of places.entries())
            shader.when(place.guards, () => this.store(place.index, values[at]));
      },
    );
  }

  private leaf(expr: Exclude<Expr, { kind: 'apply' | 'reduced' }>, counters: Counters): string {
    const { isInteger } = this;
    if (expr.kind === 'number') return isInteger ? `i32(${expr.value})` : numberLiteral(expr.value);
    if (expr.kind === 'position')
      return `${isInteger ? 'i32' : 'f32'}(${this.shader.text(this.position(expr.axis, counters))})`;
    const value = this.load(expr.access, counters);
    if (baseOf(expr.access.buffer).dtype === 'i32') return isInteger ? value : `f32(${value})`;
    return isInteger ? `toInteger(${value})` : value;
  }

  private position({ terms, offset, modulo }: IndexMap, counters: Counters): Integer {
    const { shader } = this;
    const sum = add(
      constant(offset),
      ...terms.map(({ index, coefficient }) => scaled(counters.get(index) as Integer, coefficient)),
    );
    if (modulo === undefined) return sum;
    if (rangeOf(sum).low >= 0 || (numberOf(sum) !== undefined && typeof modulo === 'number'))
      return divide(shader, 'remainder', sum, modulo);
    const { name, depth, sample } = shader.named(sum);
    const max = typeof modulo === 'number' ? modulo - 1 : Infinity;
    const value = (thread: number): number => ((sample(thread) % hinted(modulo)) + hinted(modulo)) % hinted(modulo);
    return integerOf(shader.define(`modulo(${name}, ${shader.size(modulo)})`, { depth, max, sample: value }));
  }

  private locate(access: Access, counters: Counters): GuardedIndex {
    const { loops, starts, registers, chainSizes = [] } = this.context;
    const { offset, strides, irregular } = loops.addresses.get(access) as Address;
    const shifts = registers?.has(access.buffer) ? [] : (access.buffer.view?.shifts ?? []);
    const parts = [
      constant(offset),
      ...shifts.map(({ loop, step }) => scaled(starts[loop], step)),
      ...[...strides].map(([loop, stride]) => scaled(counters.get(loop) as Integer, stride)),
    ];
    const guards: Condition[] = [];
    for (const { position, size, stride } of irregular) {
      if (isAccess(position)) {
        const found = this.lookUp(position, access, size, counters);
        parts.push(scaled(found.index, stride));
        guards.push(...found.guards);
      } else {
        const index = this.position(position, counters);
        parts.push(scaled(index, stride));
        const isInChain = numberOf(index) === 0 && chainSizes.some((other) => sameSize(other, size));
        if (!isInChain) guards.push(...inRange(this.shader, index, size));
      }
    }
    return { index: add(...parts), guards };
  }

  /** Reads a position from `ids`. The first thread to find one out of range leaves its site and its value. */
  private lookUp(ids: Access, table: Access, size: Size, counters: Counters): GuardedIndex {
    const { shader } = this;
    const position = shader.shared(this.load(ids, counters));
    const inside = `u32(${position}) < u32(${shader.size(size)})`;
    const fault = `fault${shader.number}`;
    shader.usesFault = true;
    shader.once(inside, () => {
      shader.when([{ text: `!(${inside})` }], () =>
        shader.when([{ text: `atomicExchange(&${fault}[0], 1) == 0` }], () => {
          shader.line(`atomicStore(&${fault}[1], ${siteNumber(shader.file.sites, lookupSite(ids, table, size))});`);
          shader.line(`atomicStore(&${fault}[2], ${position});`);
        }),
      );
      return inside;
    });
    return { index: shader.variable(position, Infinity), guards: [{ text: inside }] };
  }

  private load(access: Access, counters: Counters): string {
    const place = this.locate(access, counters);
    const held = this.context.registers?.get(access.buffer);
    // Padding that a compiler can see to be 0 would let it drop a NaN that the padding multiplies.
    if (place.guards.includes(NEVER) && (held || access.buffer.dtype !== 'i32')) return numberLiteral(0);
    // Every position in registers is known.
    return held ? held[numberOf(place.index) as number] : loadElement(this.shader, baseOf(access.buffer), place);
  }

  private store(index: Integer, value: string): void {
    const { shader, nest } = this.context;
    const buffer = baseOf(nest.store.buffer);
    const target = wordTarget(shader, buffer, index);
    if (!nest.accumulates) {
      shader.line(`${target} = ${buffer.dtype === 'i32' && !this.isInteger ? `toInteger(${value})` : value};`);
      return;
    }
    shader.use(buffer).isAtomic = true;
    if (this.isInteger) shader.line(`atomicAdd(&${target}, bitcast<u32>(${value}));`);
    else this.addTo(target, value);
    if (nest.hasLevels) this.carry(buffer, index);
  }

  /** There are no atomic floats, so an addition retries until no other thread has come between. */
  private addTo(target: string, value: string): void {
    const { shader } = this;
    shader.block('loop ', () => {
      const old = shader.let(`atomicLoad(&${target})`);
      const swap = shader.let(
        `atomicCompareExchangeWeak(&${target}, ${old}, bitcast<u32>(bitcast<f32>(${old}) + ${value}))`,
      );
      shader.line(`if (${swap}.exchanged) { break; }`);
    });
  }

  /** Moves an element's levels up. A hash of the counters picks who does, so no pattern in the positions is missed. */
  private carry(buffer: Buffer, index: Integer): void {
    const { shader } = this;
    const [stride] = stridesOf(buffer);
    const element = (level: number): string => wordTarget(shader, buffer, shifted(index, times(stride, level)));
    const counters = [...this.points[0].values()].map((counter) => shader.text(counter));
    const draw = shader.let(counters.reduce((key, counter) => `hash(f32(${counter}), ${key})`, '1.0f'));
    for (let level = 1; level < LEVELS; level++) {
      const isPicked = { text: `${draw} < ${floatLiteral(TERMS_PER_LEVEL ** -level)}`, holds: () => false };
      shader.when([isPicked], () =>
        this.addTo(element(level), shader.let(`bitcast<f32>(atomicExchange(&${element(level - 1)}, 0u))`)),
      );
    }
  }
}
