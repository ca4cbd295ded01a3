/** Tensors as text, laid out as NumPy prints them. */

import { isComplexType } from '../base/dtype.js';
import type { TensorLike } from '../base/foreign.js';
import { checkCount, checkOptions } from '../base/options.js';
import { elementCount } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { readRealOrComplex } from './elements.js';

/** The options of `format`. */
export interface FormatOptions {
  /** The most digits to show after the point, from 0 to 20. The default is 4. */
  precision?: number;
}

/** A tensor with more elements than this shows only the ends of each axis. */
const MAX_SHOWN = 1000;
const LINE_WIDTH = 80;
const GAP = '...';
/** From this magnitude up, numbers are written with an exponent. */
const MIN_SCIENTIFIC = 1e8;
const DEFAULT_PRECISION = 4;
const MAX_PRECISION = 20;

/** The part of a tensor that is printed, with each element as its position in row-major order. */
type Excerpt = number | typeof GAP | Excerpt[];

/** How many entries to show at each end of an axis. A tensor of many short axes needs fewer than the usual three. */
function edgeFor(shape: readonly number[]): number {
  const fits = (edge: number): boolean => elementCount(shape.map((size) => Math.min(size, 2 * edge))) <= MAX_SHOWN;
  return [Infinity, 3, 2].find(fits) ?? 1;
}

function excerptOf(shape: readonly number[]): Excerpt {
  const edge = edgeFor(shape);
  const descend = (depth: number, offset: number): Excerpt => {
    if (depth === shape.length) return offset;
    const size = shape[depth];
    const entries = (start: number, length: number): Excerpt[] =>
      Array.from({ length }, (_, at) => descend(depth + 1, offset * size + start + at));
    // Even both ends of each axis are too many when the rank is high, so the leading axes show only their start.
    if (size > 1 && elementCount(shape.slice(depth).map((later) => Math.min(later, 2))) > MAX_SHOWN) {
      return [...entries(0, 1), GAP];
    }
    return size <= 2 * edge ? entries(0, size) : [...entries(0, edge), GAP, ...entries(size - edge, edge)];
  };
  return descend(0, 0);
}

function positionsIn(excerpt: Excerpt): number[] {
  if (excerpt === GAP) return [];
  return typeof excerpt === 'number' ? [excerpt] : excerpt.flatMap(positionsIn);
}

/** One notation and one width for all the values, with no more digits than some value needs. */
function numberWriter(values: readonly number[], precision: number, isInteger: boolean): (value: number) => string {
  const magnitudes = values.filter((value) => Number.isFinite(value) && value !== 0).map(Math.abs);
  const largest = Math.max(...magnitudes);
  const losesDigits = largest < 10 ** -Math.max(2, precision - 1);
  const scientific = !isInteger && magnitudes.length > 0 && (largest >= MIN_SCIENTIFIC || losesDigits);
  const write = (value: number, digits: number): string =>
    scientific
      ? value.toExponential(digits).replace(/e([+-])(\d)$/, (_, sign, digit) => `e${sign}0${digit}`)
      : value.toFixed(digits);
  const needed = magnitudes.map((value) => /\.(\d*[1-9])/.exec(write(value, precision))?.[1].length ?? 0);
  const digits = Math.max(0, ...needed);
  const width = Math.max(...values.map((value) => write(value, digits).length));
  return (value) => write(value, digits).padStart(width);
}

/** Such as `1.5-2.0i`. The real parts are in one column, and the magnitudes of the imaginary parts in another. */
function complexWriter(
  data: ArrayLike<number>,
  writerOf: (numberAt: (position: number) => number) => (position: number) => string,
): (position: number) => string {
  const real = writerOf((at) => data[2 * at]);
  const imaginary = writerOf((at) => Math.abs(data[2 * at + 1]));
  return (at) => {
    const padded = imaginary(at);
    return `${real(at)}${data[2 * at + 1] < 0 ? '-' : '+'}${`${padded.trimStart()}i`.padEnd(padded.length + 1)}`;
  };
}

function wrap(cells: readonly string[], indent: string): string {
  const perLine = Math.max(1, Math.floor((LINE_WIDTH - indent.length) / (cells[0].length + 1)));
  const separator = (at: number): string => (at % perLine === 0 ? `\n${indent}` : ' ');
  return cells.reduce((text, cell, at) => text + separator(at) + cell);
}

function layOut(excerpt: Excerpt, rank: number, depth: number, write: (position: number) => string): string {
  if (!Array.isArray(excerpt)) return excerpt === GAP ? GAP : write(excerpt);
  const parts = excerpt.map((part) => layOut(part, rank, depth + 1, write));
  const indent = ' '.repeat(depth + 1);
  return `[${depth === rank - 1 ? wrap(parts, indent) : parts.join((depth === rank - 2 ? '\n' : '\n\n') + indent)}]`;
}

/**
 * Writes a tensor for people: its type and shape, then its values in aligned columns. The middle of a large tensor
 * is left out.
 *
 * @param value The tensor.
 * @param options `precision` is the most digits after the point, 4 by default.
 * @example
 * console.log(format(tensor([[1, 2.5], [-3, 40]])));
 * // f32[2, 2]
 * // [[ 1.0  2.5]
 * //  [-3.0 40.0]]
 */
export function format(value: TensorLike, options: FormatOptions = {}): string {
  const { tensor: plain, dtype } = readRealOrComplex(value, 'The argument of format');
  checkOptions(options, ['precision'], 'format');
  const { precision = DEFAULT_PRECISION } = options;
  checkCount(precision, 0, 'precision', MAX_PRECISION);
  const heading = `${dtype}${formatShape(plain.shape)}`;
  if (plain.data.length === 0) return `${heading}\n[]`;
  const excerpt = excerptOf(plain.shape);
  const shown = positionsIn(excerpt);
  const writerOf = (numberAt: (position: number) => number): ((position: number) => string) => {
    const write = numberWriter(shown.map(numberAt), precision, dtype === 'i32');
    return (position) => write(numberAt(position));
  };
  const write = isComplexType(dtype) ? complexWriter(plain.data, writerOf) : writerOf((at) => plain.data[at]);
  return `${heading}\n${layOut(excerpt, plain.shape.length, 0, write)}`;
}
