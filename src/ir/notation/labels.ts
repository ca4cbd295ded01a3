/** What the three forms of an einsum expression share, and the form that is nothing but labels. */

import { EinloomError, suggestion } from '../../base/errors.js';
import { describeValue } from '../../base/tensor.js';
import { contract } from '../build.js';
import { type Index, plain } from '../index-map.js';
import type { Node } from '../node.js';
import { formatShape, formatSize, type Size, sameSize } from '../size.js';
import { count } from './source.js';

export type Label = string | number;

export interface LabelLists {
  readonly inputs: readonly (readonly Label[])[];
  readonly output?: readonly Label[];
}

/** The sizes that the user gave, by name. */
export type GivenSizes = ReadonlyMap<string, number>;

/** The index of each label, with where its size came from. */
export class IndexTable {
  private readonly entries = new Map<Label, { index: Index; origin: string }>();

  get(label: Label): Index | undefined {
    return this.entries.get(label)?.index;
  }

  /** `origin` is where the size was found, such as `operand 1`. */
  bind(label: Label, size: Size, origin: string): Index {
    const first = this.entries.get(label) ?? { index: { name: String(label), size }, origin };
    this.entries.set(label, first);
    if (sameSize(first.index.size, size)) return first.index;
    const sizes = `${formatSize(first.index.size)} in ${first.origin}, but size ${formatSize(size)} in ${origin}`;
    throw new EinloomError('shape', `The index '${label}' has size ${sizes}.`);
  }

  /** Adds the sizes that the user gave, each of which must belong to one of the labels. */
  bindGiven(sizes: GivenSizes, labels: readonly Label[]): void {
    if (sizes.size === 0) return;
    const known = new Map(labels.map((label) => [String(label), label]));
    for (const [name, size] of sizes) {
      const label = known.get(name) ?? known.get(name.normalize());
      if (label === undefined) {
        const advice = suggestion(name, known.keys());
        throw new EinloomError('name', `\`sizes\` has '${name}', but the expression has no such index.${advice}`);
      }
      this.bind(label, size, '`sizes`');
    }
  }

  /** The indices of a result that is a list of distinct labels. */
  result(labels: readonly Label[]): Index[] {
    const seen = new Set<Label>();
    return labels.map((label) => {
      const index = this.get(label);
      if (!index) throw new EinloomError('name', `The result has the index '${label}', but no operand has it.`);
      if (seen.has(label)) throw new EinloomError('name', `The result has the index '${label}' twice.`);
      seen.add(label);
      return index;
    });
  }
}

export function checkOperandCount(described: number, operands: readonly Node[]): void {
  if (described === operands.length) return;
  const given = `${operands.length} ${operands.length === 1 ? 'was' : 'were'} given`;
  throw new EinloomError('argument', `The expression has ${count(described, 'operand')}, but ${given}.`);
}

export function rankError(operand: number, node: Node, labels: number): EinloomError {
  const has = `${count(node.shape.length, 'axis', 'axes')}, shape ${formatShape(node.shape)}`;
  return new EinloomError(
    'shape',
    `The expression gives ${count(labels, 'index', 'indices')} to operand ${operand}, which has ${has}.`,
  );
}

/** Numbers ascend, and come before strings, which go by code point and not by UTF-16 unit. */
function compareLabels(a: Label, b: Label): number {
  if (typeof a === 'number') return typeof b === 'number' ? a - b : -1;
  if (typeof b === 'number') return 1;
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

/** NumPy's result when none is written: the labels that occur once, sorted. */
export function implicitOutput<T extends Label>(labels: readonly T[]): T[] {
  const repeated = new Map<T, boolean>();
  for (const label of labels) repeated.set(label, repeated.has(label));
  return labels.filter((label) => !repeated.get(label)).sort(compareLabels);
}

/**
 * The result of lists of labels that name none. Negative labels follow ncon, in which they are the axes of the result
 * in the order -1, -2 and so on, and every other label is summed.
 */
function defaultOutput(labels: readonly Label[]): Label[] {
  const once = implicitOutput(labels);
  const isNegative = (label: Label): boolean => typeof label === 'number' && label < 0;
  if (!labels.some(isNegative)) return once;
  const singles = new Set(once);
  const odd = labels.find((label) => isNegative(label) !== singles.has(label));
  if (odd === undefined) return once.reverse();
  const rule = "With ncon's negative labels, each of those must occur once and every other label more than once";
  throw new EinloomError(
    'name',
    `${rule}, but '${odd}' occurs ${singles.has(odd) ? 'only' : 'more than'} once. Give \`output\`.`,
  );
}

function checkLabels(labels: unknown, what: string): void {
  const refuse = (value: unknown): never => {
    throw new EinloomError(
      'argument',
      `The labels of ${what} must be a list of strings or integers, but found ${describeValue(value)}.`,
    );
  };
  if (!Array.isArray(labels)) refuse(labels);
  for (const label of labels as unknown[]) if (typeof label !== 'string' && !Number.isInteger(label)) refuse(label);
}

export function buildFromLabels({ inputs, output }: LabelLists, operands: readonly Node[], sizes: GivenSizes): Node {
  checkOperandCount(inputs.length, operands);
  if (output !== undefined) checkLabels(output, 'the result');
  const table = new IndexTable();
  const factors = operands.map((node, k) => {
    checkLabels(inputs[k], `operand ${k}`);
    if (inputs[k].length !== node.shape.length) throw rankError(k, node, inputs[k].length);
    return { node, axes: inputs[k].map((label, at) => plain(table.bind(label, node.shape[at], `operand ${k}`))) };
  });
  const labels = inputs.flat();
  table.bindGiven(sizes, labels.concat(output ?? []));
  return contract(factors, table.result(output ?? defaultOutput(labels)).map(plain));
}
