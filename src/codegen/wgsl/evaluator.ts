/** Loads, arithmetic and stores at one point of a nest's loops, for one element or for four side by side. */

import type { ElementType } from '../../base/dtype.js';
import { type Index, type IndexMap, span } from '../../ir/index-map.js';
import { siteNumber } from '../../ir/lookup-error.js';
import { atMost, quotient, type Size, times } from '../../ir/size.js';
import { type Access, baseOf, type Expr, isAccess, type LoopNest, lookupSite, stridesOf } from '../loop-nest.js';
import { type Address, type Loops, loopsMoving, strideOf } from '../schedule/strided.js';
import { applyOp, floatLiteral } from './functions.js';
import { LEVELS, TERMS_PER_LEVEL } from './levels.js';
import type { Shader } from './shader.js';

/** The counter of each loop, as a name or an expression in brackets. */
export type Counters = ReadonlyMap<Index, string>;

/** Where a nest runs. `starts` are where the loops of its chain stand. */
export interface NestContext {
  readonly shader: Shader;
  readonly nest: LoopNest;
  readonly loops: Loops;
  readonly starts: readonly string[];
  /** Whether a lookup may have failed before, in which case state must stay as it is. */
  readonly guardsState: boolean;
}

interface GuardedIndex {
  readonly index: string;
  /** The element exists if all of these hold. */
  readonly guards: readonly string[];
}

/** Gives the counters of some loops, the last the fastest, from one number that runs through them all. */
export function decompose(shader: Shader, flat: string, loops: readonly Index[]): [Index, string][] {
  let below: Size = 1;
  const counters: [Index, string][] = [];
  for (let at = loops.length - 1; at >= 0; at--) {
    // With a size of 0 no thread gets here, but a constant division by zero would not compile.
    const above = below === 1 || below === 0 ? flat : `${flat} / ${shader.size(below)}`;
    const value = at === 0 || loops[at].size === 0 ? above : `${above} % ${shader.size(loops[at].size)}`;
    counters.unshift([loops[at], value]);
    below = times(below, loops[at].size);
  }
  return counters.map(([loop, value]) => [loop, shader.counter(loop.name, value)]);
}

export function numberLiteral(value: number): string {
  const rounded = Math.fround(value);
  if (Object.is(rounded, 0)) return 'fromBits(0u)';
  if (Number.isFinite(rounded)) return floatLiteral(rounded).replace(/^-.*/, '($&)');
  return `fromBits(${Number.isNaN(value) ? '0x7fc00000u' : value > 0 ? '0x7f800000u' : '0xff800000u'})`;
}

/** Narrow types are bound as words. */
const DECODERS: Partial<Record<ElementType, (words: string, at: string) => string>> = {
  f16: (words, at) => `unpack2x16float(${words}[${at} / 2] >> u32(${at} % 2 * 16)).x`,
  bf16: (words, at) => `bitcast<f32>((${words}[${at} / 2] >> u32(${at} % 2 * 16)) << 16u)`,
  i8: (words, at) => `f32((${words}[${at} / 4] << u32(24 - ${at} % 4 * 8)) >> 24u)`,
  // Sixteen elements fill three words, and two of them straddle a pair.
  i6: (words, at) => {
    const word = (bit: string): string => `${words}[${at} / 16 * 3 + (${at} % 16 * 6${bit}) / 32]`;
    return `sixBits(${word('')}, ${word(' + 5')}, u32(${at} % 16 * 6 % 32))`;
  },
  i4: (words, at) => `f32((${words}[${at} / 8] << u32(28 - ${at} % 8 * 4)) >> 28u)`,
};

/** Writes the statements that compute expressions at one point. Each shared subexpression is written once. */
export class Evaluator {
  private readonly known = new Map<Expr, string>();
  private readonly shader: Shader;
  /** A nest that only moves integers keeps them as they are. */
  private readonly isInteger: boolean;

  /** With `quad`, values are vec4f, for four indices of that loop from a multiple of 4 on. */
  constructor(
    private readonly context: NestContext,
    private readonly counters: Counters,
    private readonly quad?: Index,
    private readonly reduced?: string,
  ) {
    this.shader = context.shader;
    this.isInteger = context.nest.dtype === 'f64';
  }

  of(expr: Expr): string {
    if (!this.known.has(expr)) this.known.set(expr, this.compute(expr));
    return this.known.get(expr) as string;
  }

  /** Computes the nest's value and stores it. */
  finish(): void {
    const { shader, nest, guardsState } = this.context;
    const { store } = nest;
    const value = this.shader.let(this.of(nest.value));
    const isGuarded = guardsState && store.buffer.role === 'state';
    shader.usesFault ||= isGuarded;
    shader.when(isGuarded ? [`atomicLoad(&fault${shader.number}[0]) == 0`] : [], () => {
      const whole = this.wholeQuad(store);
      this.usage(store).isWritten = true;
      if (whole) shader.line(`${whole} = ${value};`);
      else
        for (const [lane, counters] of this.lanes().entries())
          this.store(counters, this.quad ? `${value}.${'xyzw'[lane]}` : value);
    });
  }

  private compute(expr: Expr): string {
    const { shader, quad } = this;
    const spread = (scalar: string): string => (quad ? `vec4f(${scalar})` : scalar);
    if (expr.kind === 'reduced') return this.reduced as string;
    if (expr.kind === 'number') return this.isInteger ? `i32(${expr.value})` : spread(numberLiteral(expr.value));
    if (expr.kind === 'position')
      return spread(`${this.isInteger ? 'i32' : 'f32'}(${this.position(expr.axis, this.counters)})`);
    if (expr.kind === 'apply') {
      const args = expr.args.map((arg) => this.of(arg));
      // Constant expressions are evaluated when the shader is compiled, where an overflow is an error.
      const isConstant = expr.args.every((arg) => arg.kind === 'number' || arg.kind === 'position');
      return shader.let(applyOp(expr.op, isConstant ? args.map((arg) => shader.let(arg)) : args, quad ? 4 : 1));
    }
    const { addresses } = this.context.loops;
    const moves = quad && loopsMoving(this.addressOf(expr.access), addresses).includes(quad);
    if (!moves) return shader.let(spread(this.load(expr.access, this.counters)));
    const whole = this.wholeQuad(expr.access);
    return shader.let(
      whole ??
        `vec4f(${this.lanes()
          .map((counters) => this.load(expr.access, counters))
          .join(', ')})`,
    );
  }

  private addressOf(access: Access): Address {
    return this.context.loops.addresses.get(access) as Address;
  }

  private usage({ buffer }: Access): ReturnType<Shader['use']> {
    return this.shader.use(baseOf(buffer));
  }

  private lanes(): Counters[] {
    const { counters, quad } = this;
    return quad
      ? [0, 1, 2, 3].map((lane) => (lane ? new Map(counters).set(quad, `(${counters.get(quad)} + ${lane})`) : counters))
      : [counters];
  }

  /** The vec4f that holds the four elements, if they are one. */
  private wholeQuad(access: Access): string | undefined {
    const { quad } = this;
    const { offset, strides, irregular } = this.addressOf(access);
    const steps = [...strides].flatMap(([loop, stride]): Size[] => (loop === quad ? [] : [stride]));
    const shifts = (access.buffer.view?.shifts ?? []).map(({ step }) => step);
    const isAligned = [offset, ...steps, ...shifts].every((size) => quotient(size, 4) !== undefined);
    const isRun = quad && strideOf(this.addressOf(access), quad) === 1 && irregular.length === 0;
    if (!isRun || !isAligned || access.buffer.dtype !== 'f32') return undefined;
    if (!this.shader.quads.has(baseOf(access.buffer))) return undefined;
    return `${this.usage(access).name}[(${this.locate(access, this.counters).index}) / 4]`;
  }

  private sum(terms: readonly (readonly [string, Size])[], offset: Size): string {
    const parts = terms.flatMap(([value, factor]) =>
      factor === 0 ? [] : factor === 1 ? value : `${value} * ${this.shader.size(factor)}`,
    );
    return [...parts, ...(offset !== 0 || parts.length === 0 ? [this.shader.size(offset)] : [])].join(' + ');
  }

  private position(map: IndexMap, counters: Counters): string {
    const sum = this.sum(
      map.terms.map(({ index, coefficient }) => [counters.get(index) as string, coefficient]),
      map.offset,
    );
    if (map.modulo === undefined) return sum;
    const modulo = this.shader.size(map.modulo);
    return atMost(0, span(map).low) ? `(${sum}) % ${modulo}` : `modulo(${sum}, ${modulo})`;
  }

  private locate(access: Access, counters: Counters): GuardedIndex {
    const { shader, context } = this;
    const { offset, strides, irregular } = this.addressOf(access);
    const terms = [...strides].map(([loop, stride]): [string, Size] => [counters.get(loop) as string, stride]);
    for (const { loop, step } of access.buffer.view?.shifts ?? []) terms.unshift([context.starts[loop], step]);
    const guards = irregular.map(({ position, size, stride }) => {
      const at = shader.var(
        isAccess(position) ? this.load(position, counters, true) : this.position(position, counters),
      );
      const inside = `u32(${at}) < u32(${shader.size(size)})`;
      if (isAccess(position))
        this.fail(`!(${inside})`, siteNumber(shader.file.sites, lookupSite(position, access, size)), at);
      terms.push([at, stride]);
      return inside;
    });
    return { index: this.sum(terms, offset), guards };
  }

  /** The first thread to fail leaves its site and its position. */
  private fail(condition: string, site: number, position: string): void {
    const { shader } = this;
    const fault = `fault${shader.number}`;
    shader.usesFault = true;
    shader.when([condition, `atomicAdd(&${fault}[0], 1) == 0`], () => {
      shader.line(`atomicStore(&${fault}[1], ${site});`);
      shader.line(`atomicStore(&${fault}[2], ${position});`);
    });
  }

  private load(access: Access, counters: Counters, isPosition = false): string {
    const { shader } = this;
    const usage = this.usage(access);
    const { dtype } = access.buffer;
    const { index, guards } = this.locate(access, counters);
    const asInteger = isPosition || this.isInteger;
    usage.hasScalars = true;
    const read = (): string => {
      const raw = DECODERS[dtype]?.(usage.name, shader.let(index)) ?? `${usage.name}[${index}]`;
      return dtype === 'i32' && !asInteger ? `f32(${raw})` : raw;
    };
    if (guards.length === 0) return read();
    const value = shader.var(asInteger ? '0' : '0.0f');
    shader.when(guards, () => shader.line(`${value} = ${read()};`));
    return value;
  }

  private store(counters: Counters, value: string): void {
    const { shader, nest } = this.context;
    const usage = this.usage(nest.store);
    const { index, guards } = this.locate(nest.store, counters);
    const target = `${usage.name}[${index}]`;
    usage.hasScalars = true;
    usage.isAtomic = nest.accumulates;
    shader.when(guards, () => {
      if (!nest.accumulates) {
        shader.line(
          `${target} = ${nest.store.buffer.dtype === 'i32' && !this.isInteger ? `toInteger(${value})` : value};`,
        );
        return;
      }
      this.addTo(target, value);
      if (nest.hasLevels) this.carry(index, counters);
    });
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

  /** Moves an element's levels up. A hash of the point picks who does, so no pattern in the positions is missed. */
  private carry(index: string, counters: Counters): void {
    const { shader } = this;
    const { store } = this.context.nest;
    const stride = stridesOf(store.buffer)[0];
    const element = (level: number): string =>
      `${this.usage(store).name}[${index} + ${shader.size(times(stride, level))}]`;
    const draw = shader.let([...counters.values()].reduce((key, counter) => `hash(f32(${counter}), ${key})`, '1.0f'));
    for (let level = 1; level < LEVELS; level++) {
      shader.when([`${draw} < ${floatLiteral(TERMS_PER_LEVEL ** -level)}`], () =>
        this.addTo(element(level), shader.let(`bitcast<f32>(atomicExchange(&${element(level - 1)}, 0u))`)),
      );
    }
  }
}
