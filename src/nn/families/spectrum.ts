/**
 * The Fourier transform as circulant-like layers need it: only to multiply real polynomials modulo `z^n - 1` (a cyclic
 * convolution) or `z^n + 1` (a negacyclic one, in which what wraps around changes its sign).
 *
 *     const ring = new Ring(n, 1);
 *     y = ring.inverse(einsum('...fb,fbc->...fc', ring.forward(x), ring.multiplier(w)));
 *
 * A position is a number with one digit for each *stage*. A stage replaces the leading digit by a digit of the
 * frequency, and so splits each remainder of the polynomial into several shorter ones. Nobody sees the spectrum, so
 * unlike `rfft` this leaves it in the order that the stages give, and drops the conjugate half after the first stage
 * and not the last. That halves the work.
 */

import { type FloatType, promote } from '../../base/dtype.js';
import { elementCount } from '../../base/tensor.js';
import { constant, contract } from '../../ir/build.js';
import { group, type Index, indicesFor, plain, volume } from '../../ir/index-map.js';
import type { Operand } from '../../ir/node.js';
import { partIndex } from '../../ir/pairs.js';
import { mul } from '../../ops/elementwise.js';
import { MAX_PRIME, radices, rotations } from '../../ops/fourier-factors.js';
import { concat } from '../../ops/join.js';
import { pad } from '../../ops/pad.js';
import { Traced } from '../../runtime/trace/traced.js';

/** The first stage is real, so it can be wider than the others for the same work. */
const MAX_FIRST_RADIX = 32;
/** What a pass over the data costs beside its arithmetic, in multiply-adds for each element. */
const PASS_COST = 8;

/** `table[a][b][c]` is the share of part `c` in the product of parts `a` and `b`. */
const COMPLEX_PRODUCT = [1, 0, 0, 1, 0, 1, -1, 0];
const CONJUGATE_PRODUCT = [1, 0, 0, 1, 0, -1, 1, 0];
/** The same for a pair of real numbers, each of which is multiplied on its own. */
const PAIR_PRODUCT = [1, 0, 0, 0, 0, 0, 0, 1];

/** Whether a ring of this length has a fast transform. */
export const isSmooth = (n: number): boolean => radices(n)[0] <= MAX_PRIME;

/** The least length from `least` up that is a power of two times a small number. */
function smoothLength(least: number): number {
  const unit = 2 ** Math.max(1, Math.ceil(Math.log2(least)) - 3);
  return Math.ceil(least / unit) * unit;
}

/** The radix of each stage, for the least work. `share` is how much of a signal is not padding. */
function stagesFor(n: number, shift: number, share: number): number[] {
  let best = { stages: radices(n), cost: Infinity };
  for (let first = Math.min(n, MAX_FIRST_RADIX); first > 1; first--) {
    if (n % first !== 0) continue;
    const rest = first < n ? radices(n / first) : [];
    const growth = (2 * Math.floor(first / 2 - shift + 1)) / first;
    const cost = growth * rest.reduce((total, radix) => total + 2 * radix + PASS_COST, share * first + PASS_COST);
    if (cost < best.cost) best = { stages: [first, ...rest], cost };
  }
  return best.stages;
}

/** The real polynomials modulo `z^n - corner`. A spectrum is `[..., frequency, 2]`. */
export class Ring {
  /** The digits of a position and of a frequency, one for each stage. */
  private readonly positions: readonly Index[];
  private readonly frequencies: readonly Index[];
  /** The frequencies are whole numbers plus this. */
  private readonly shift: number;
  /** Whether the two real terms of the spectrum, its first and its last, are the two parts of frequency 0. */
  private readonly isPacked: boolean;

  /** Signals have `length` elements, and are padded to `n`. */
  constructor(
    private readonly n: number,
    private readonly corner: 1 | -1,
    private readonly length = n,
  ) {
    this.shift = corner === 1 ? 0 : 1 / 2;
    const stages = stagesFor(n, this.shift, length / n);
    this.isPacked = corner === 1 && stages.length === 1 && n % 2 === 0;
    const kept = this.isPacked ? n / 2 : Math.floor(stages[0] / 2 - this.shift + 1);
    this.positions = stages.map((size) => ({ name: 'j', size }));
    this.frequencies = stages.with(0, kept).map((size) => ({ name: 'k', size }));
  }

  /** A ring in which the product of two signals of this length does not wrap around. */
  static around(length: number): Ring {
    return new Ring(smoothLength(2 * length), -1, length);
  }

  /** The spectrum of the last axis, which has at most `n` elements. */
  forward({ node, shape }: Traced): Traced {
    const dtype = promote([node.dtype]);
    const outer = indicesFor(shape.slice(0, -1));
    const positions = this.digitsFor(shape.at(-1) as number);
    let from = partIndex();
    let z: Operand = { node, axes: [...outer.map(plain), group(positions)] };
    for (const stage of positions.keys()) {
      const to = partIndex();
      const factor =
        stage === 0 ? this.firstFactor(positions[0], to, dtype, () => 1) : this.laterFactor(stage, from, to, dtype);
      const digits = [...this.frequencies.slice(0, stage + 1), ...positions.slice(stage + 1)];
      const isLast = stage === positions.length - 1;
      z = product(z, factor, [...singly(outer), ...(isLast ? [digits] : singly(digits)), [to]]);
      from = to;
    }
    return new Traced(z.node);
  }

  /** The first `length` elements of the signal that has this spectrum. */
  inverse({ node, shape }: Traced, length = this.length): Traced {
    const dtype = promote([node.dtype]);
    const outer = indicesFor(shape.slice(0, -2));
    const positions = this.digitsFor(length);
    let to = partIndex();
    let z: Operand = { node, axes: [...outer.map(plain), group(this.frequencies), plain(to)] };
    for (let stage = positions.length - 1; stage > 0; stage--) {
      const from = partIndex();
      const digits = [...this.frequencies.slice(0, stage), ...positions.slice(stage)];
      z = product(z, this.laterFactor(stage, from, to, dtype), singly([...outer, ...digits, from]));
      to = from;
    }
    const factor = this.firstFactor(positions[0], to, dtype, (k) => this.multiplicity(k) / this.n);
    return new Traced(contract([z, factor], [...outer.map(plain), group(positions)], [...shape.slice(0, -2), length]));
  }

  /**
   * `[..., frequency, b, c]`: the matrices that take part `b` of a spectrum to part `c` of its convolution with
   * `signal`, or of its correlation with that.
   */
  multiplier(signal: Traced, kind: 'convolution' | 'correlation' = 'convolution'): Traced {
    const { node } = this.forward(signal);
    const indices = indicesFor([...node.shape, 2, 2]);
    const [frequency, ...parts] = indices.slice(-4);
    const complex = kind === 'convolution' ? COMPLEX_PRODUCT : CONJUGATE_PRODUCT;
    const tables = Array.from({ length: this.isPacked ? this.n / 2 : 1 }, (_, k) =>
      this.isPacked && k === 0 ? PAIR_PRODUCT : complex,
    );
    const table = tableOver(this.isPacked ? [frequency, ...parts] : parts, tables.flat(), promote([node.dtype]));
    const spectrum = { node, axes: indices.slice(0, -2).map(plain) };
    return new Traced(product(spectrum, table, singly(indices.toSpliced(-3, 1))).node);
  }

  /**
   * The signal whose terms from 0 up are `ahead`, and whose last terms before 0 are `behind`. The two may not meet.
   */
  twoSided(behind: Traced, ahead: Traced): Traced {
    const gap = this.n - (behind.shape.at(-1) as number) - (ahead.shape.at(-1) as number);
    return concat([pad(ahead, [[0, gap]], { axis: -1 }), mul(behind, this.corner)], { axis: -1 });
  }

  /** The digits of the first `length` positions. The leading one stops where the padding starts. */
  private digitsFor(length: number): Index[] {
    const [first, ...rest] = this.positions;
    return [{ name: first.name, size: Math.ceil(length / (volume(rest) as number)) }, ...rest];
  }

  /** How many terms of the whole spectrum one with this first digit stands for: itself, and perhaps its conjugate. */
  private multiplicity(k: number): number {
    return (2 * (k + this.shift)) % (this.positions[0].size as number) === 0 ? 1 : 2;
  }

  private firstFactor(position: Index, to: Index, dtype: FloatType, gain: (k: number) => number): Operand {
    const radix = this.positions[0].size as number;
    const [frequency] = this.frequencies;
    const values: number[] = [];
    for (let j = 0; j < (position.size as number); j++) {
      for (let k = 0; k < (frequency.size as number); k++) {
        const angle = (-2 * Math.PI * j * (k + this.shift)) / radix;
        const second = this.isPacked && k === 0 ? (-1) ** j : Math.sin(angle);
        values.push(gain(k) * Math.cos(angle), gain(k) * second);
      }
    }
    return tableOver([position, frequency, to], values, dtype);
  }

  /** A small Fourier transform for each of the frequencies so far, with its twiddle factors multiplied in. */
  private laterFactor(stage: number, from: Index, to: Index, dtype: FloatType): Operand {
    const sizes = this.positions.slice(0, stage + 1).map(({ size }) => size as number);
    const known = this.frequencies.slice(0, stage);
    const [position, frequency] = [this.positions, this.frequencies].map((digits) => digits[stage]);
    const twiddle = (j: number, ...digits: number[]): number => {
      const low = digits.reduceRight((total, digit, at) => total * sizes[at] + digit, 0);
      return (-2 * Math.PI * j * (low + this.shift)) / elementCount(sizes);
    };
    const between = partIndex();
    const twiddles = rotations([position, ...known], twiddle, from, between, dtype);
    const fourier = rotations(
      [position, frequency],
      (j, k) => (-2 * Math.PI * j * k) / sizes[stage],
      between,
      to,
      dtype,
    );
    return product(twiddles, fourier, singly([...known, position, from, frequency, to]));
  }
}

const singly = (indices: readonly Index[]): Index[][] => indices.map((index) => [index]);

function tableOver(indices: readonly Index[], values: readonly number[], dtype: FloatType): Operand {
  return {
    node: constant(
      values,
      indices.map(({ size }) => size as number),
      dtype,
    ),
    axes: indices.map(plain),
  };
}

/** A contraction with one axis for each group of indices. */
function product(a: Operand, b: Operand, groups: readonly (readonly Index[])[]): Operand {
  const axes = groups.map(group);
  return { node: contract([a, b], axes, groups.map(volume)), axes };
}
