/**
 * Writes a spec from a sketch: a record of small numbers, which fast-check draws. Any numbers give a valid spec, and
 * smaller ones a simpler, so that a failing spec shrinks. Most of the numbers are choices: a low one leaves its part of
 * the spec plain, and a high one picks a feature from a list.
 */
import { type ComplexType, type FloatType, isComplexType, realTypeOf } from '../base/dtype.js';

interface AxisSketch {
  readonly index: number;
  readonly other: number;
  readonly map: number;
}

interface OperandSketch {
  readonly axes: readonly AxisSketch[];
  readonly isParam: boolean;
  readonly stored: number;
  readonly apply: number;
}

export interface SpecSketch {
  readonly sizes: readonly number[];
  readonly operands: readonly OperandSketch[];
  readonly result: readonly AxisSketch[];
  readonly open: number;
  readonly finish: number;
}

interface SpecSettings {
  readonly maxPoints: number;
  readonly dtype: FloatType | ComplexType;
  readonly gradients: boolean;
}

/** A choice runs from 0 to `MAX_CHOICE`, and picks a feature in the upper half of that range. */
export const MAX_CHOICE = 23;
const FIRST_FEATURE = 12;

const INDICES = 'ijklmn';

/** From two indices, an index expression and the size of the axis that it addresses. */
const MAPS: readonly ((i: string, j: string) => readonly [string, string])[] = [
  (i, j) => [`(${i} ${j})`, `${i} * ${j}`],
  (i, j) => [`${i} + ${j}`, `${i} + ${j}`],
  (i, j) => [`${i} + ${j} - 1`, i],
  (i, j) => [`2*${i} + ${j} - 1`, `2 * ${i} + 1`],
  (i, j) => [`(${i} - ${j}) % 5`, '5'],
  (i, j) => [`(${i} + ${j}) % size(${i})`, i],
  (i) => [`size(${i}) - 1 - ${i}`, i],
  (i) => [`2*${i} + 1`, `2 * ${i}`],
  (i) => [`ids_${i}[${i}]`, '6'],
];
const STORED = ['f16', 'bf16', 'i8', 'i6', 'i4'];
const FUNCTIONS = ['relu(#)', 'tanh(#)', 'exp(#)', '# * # + 1', 'maximum(#, 0.25)', 'sin(#) - #', 'sigmoid(#)'];
const COMPLEX_FUNCTIONS = [
  'conj(#)',
  'abs(#)',
  'exp(#)',
  '# * # + 1',
  'imag(#)',
  'sin(#) - #',
  '# / (# + 3)',
  'sqrt(#)',
];
/** In a complex network, one operand in this many is real. */
const REAL_PERIOD = 3;

/** The feature that a choice picks, if any. */
function featureFor<T>(features: readonly T[], choice: number): T | undefined {
  return choice < FIRST_FEATURE ? undefined : features[(choice - FIRST_FEATURE) % features.length];
}

/** Halves the largest size until neither the loops nor any operand have more than `maxPoints` points. */
function fitted(sizes: readonly number[], operands: readonly OperandSketch[], maxPoints: number): number[] {
  const fit = [...sizes];
  const sizeOf = (number: number): number => Math.max(1, fit[number % fit.length]);
  const length = ({ index, other, map }: AxisSketch): number =>
    sizeOf(index) * (featureFor(MAPS, map) ? sizeOf(other) : 1);
  const volumes = (): number[] => [
    fit.reduce((volume, size) => volume * Math.max(1, size), 1),
    ...operands.map(({ axes }) => axes.reduce((volume, axis) => volume * length(axis), 1)),
  ];
  while (Math.max(...volumes()) > maxPoints && Math.max(...fit) > 1) {
    const largest = fit.indexOf(Math.max(...fit));
    fit[largest] = Math.ceil(fit[largest] / 2);
  }
  return fit;
}

class SpecWriter {
  readonly used = new Set<string>();
  readonly lines: string[] = [];
  readonly leaves: string[] = [];
  private readonly sizes: readonly number[];
  /** The index whose size is open, if one is. */
  readonly open?: string;

  constructor(
    private readonly sketch: SpecSketch,
    private readonly settings: SpecSettings,
  ) {
    this.sizes = fitted(sketch.sizes, sketch.operands, settings.maxPoints);
    const [first] = sketch.operands[0].axes;
    const isOpen =
      first && sketch.open >= FIRST_FEATURE && !featureFor(MAPS, first.map) && this.sizeOf(this.index(first.index)) > 0;
    if (isOpen) this.open = this.index(first.index);
  }

  index(number: number): string {
    return INDICES[number % this.sizes.length];
  }

  sizeOf(index: string): number {
    return this.sizes[INDICES.indexOf(index)];
  }

  /** An index expression, and the size of the axis that it addresses. */
  axis({ index, other, map }: AxisSketch): readonly [string, string] {
    const i = this.index(index);
    const j = this.index(other);
    const isMapped = i !== j && this.sizeOf(i) > 0 && i !== this.open;
    const [expression, size] = (isMapped && featureFor(MAPS, map)?.(i, j)) || [i, i];
    for (const name of expression.match(/\b[i-n]\b/g) ?? []) this.used.add(name);
    const ids = `input ids_${i}[${i}]: i32`;
    if (expression.startsWith('ids') && !this.lines.includes(ids)) this.lines.push(ids);
    return [expression, size];
  }

  /** Declares an operand, and gives the factor that reads it. */
  factor({ axes, isParam, stored, apply }: OperandSketch, at: number): string {
    const read = axes.map((axis) => this.axis(axis));
    const sizes = read.map(([, size]) => size).join(', ');
    const role = isParam && !(this.open && sizes.includes(this.open)) ? 'param' : 'input';
    const { dtype } = this.settings;
    const ownType = at % REAL_PERIOD === REAL_PERIOD - 1 ? realTypeOf(dtype) : dtype;
    const type = (role === 'param' && featureFor(STORED, stored)) || ownType;
    this.lines.push(`${role} x${at}[${sizes}]${type === 'f32' ? '' : `: ${type}`}`);
    this.leaves.push(`x${at}`);
    const formula =
      type[0] === 'i' ? undefined : featureFor(isComplexType(type) ? COMPLEX_FUNCTIONS : FUNCTIONS, apply);
    if (formula) {
      const own = read.map((_, axis) => `${'abcd'[axis]}${at}`);
      if (own.length > 0) this.lines.push(`dim ${own.map((name, axis) => `${name} = ${read[axis][1]}`).join(', ')}`);
      this.lines.push(`let f${at}[${own.join(', ')}] = ${formula.replaceAll('#', `x${at}[${own.join(', ')}]`)}`);
    }
    return `${formula ? 'f' : 'x'}${at}[${read.map(([expression]) => expression).join(', ')}]`;
  }

  /** What is done with the product `p`. */
  finish(indices: readonly string[]): string {
    const p = `p[${indices.join(', ')}]`;
    const last = indices.at(-1);
    if (!last) return 'output y = tanh(p)';
    const all = `[${indices.join(', ')}]`;
    const rest = `[${indices.slice(0, -1).join(', ')}]`;
    const { dtype } = this.settings;
    // What compares must see real numbers.
    const real = isComplexType(dtype) ? `real(${p})` : p;
    const endings = [
      `input bias[${last}]: ${realTypeOf(dtype)}\noutput y${all} = relu(${real} + bias[${last}])`,
      `output y[${[...indices].reverse().join(', ')}] = sin(${p}) * ${p}`,
      `output y${rest} = max[${last}](${real})`,
      `let top${rest} = min[${last}](${real})\noutput y${all} = ${p} - top${rest}`,
      `output y${all} = ${p} + ${last}\noutput z[${last}] = ${p} * ${p}`,
    ];
    return featureFor(this.sizeOf(last) > 0 ? endings : endings.slice(0, 2), this.sketch.finish) as string;
  }
}

export function specOf(sketch: SpecSketch, settings: SpecSettings): string {
  const writer = new SpecWriter(sketch, settings);
  const { lines, used } = writer;
  const product = sketch.operands.map((operand, at) => writer.factor(operand, at)).join(' * ');
  const known = sketch.result.filter(({ index }) => used.has(writer.index(index)));
  const result = [...new Set(known.map(({ index }) => writer.index(index)))];
  const isFinished = sketch.finish >= FIRST_FEATURE;
  lines.push(`${isFinished ? 'let p' : 'output y'}[${result.join(', ')}] = ${product}`);
  if (isFinished) lines.push(writer.finish(result));
  if (settings.gradients) {
    const indices = /output y(\[.*?\])/.exec(lines.join('\n'))?.[1] ?? '[]';
    const y = isComplexType(settings.dtype) ? `(real(y${indices}) + imag(y${indices}))` : `y${indices}`;
    lines.push(`output loss[] = ${y} * ${y}`, ...writer.leaves.map((x) => `output d${x} = grad(loss, ${x})`));
  }
  const dims = [...used].sort().map((index) => `${index} ${index === writer.open ? '~' : '='} ${writer.sizeOf(index)}`);
  return `${[...(dims.length > 0 ? [`dim ${dims.join(', ')}`] : []), ...lines].join('\n')}\n`;
}
