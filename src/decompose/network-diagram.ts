/** Reads the labels of a user's expression, whose factors do not exist yet. */
import { EinloomError, suggestion } from '../base/errors.js';
import { checkCount } from '../base/options.js';
import { describeValue, elementCount } from '../base/tensor.js';
import type { Expression } from '../ir/notation/einsum.js';
import { implicitOutput } from '../ir/notation/labels.js';
import { formatShape } from '../ir/size.js';
import type { Diagram, Labels } from './diagram.js';

/** The labels of each axis, which are several for a group. */
type AxisLabels = Labels[];

const NAME = /^[\p{L}_][\p{L}\p{M}\p{N}_]*$/u;

function refuseExpression(part: string): never {
  const problem = `fitNetwork cannot tell the shapes of the factors from '${part.trim()}'`;
  throw new EinloomError('syntax', `${problem}. Use only indices and groups, or give \`shapes\`.`);
}

function bracketTerms(side: string): AxisLabels[] {
  return Array.from(side.matchAll(/\[([^\]]*)\]/g), ([, inside]) =>
    (inside.trim() ? inside.split(',') : []).map((axis) => {
      const names = (/^\s*\((.*)\)\s*$/s.exec(axis)?.[1] ?? axis).trim().split(/\s+/);
      return names.every((name) => NAME.test(name)) ? names : refuseExpression(axis);
    }),
  );
}

function letterTerms(side: string): AxisLabels[] {
  if (/[^\p{L}\p{M}\s,]/u.test(side)) refuseExpression(side);
  return side.split(',').map((term) => Array.from(term.matchAll(/\p{L}\p{M}*/gu), ([letter]) => [letter]));
}

export function termsOf(expression: Expression): { inputs: AxisLabels[]; output: AxisLabels } {
  const plain = (labels: readonly (string | number)[]): AxisLabels => labels.map((label) => [String(label)]);
  if (typeof expression === 'string') {
    const sides = expression.normalize().split(/[-−–]>|[→⟶]/);
    const [inputs, result] = sides.map(/^\s*\[/.test(expression) ? bracketTerms : letterTerms);
    return { inputs, output: result?.[0] ?? plain(implicitOutput(inputs.flat(2))) };
  }
  if (!Array.isArray(expression?.inputs) || ![...expression.inputs, expression.output ?? []].every(Array.isArray)) {
    const found = describeValue(expression);
    throw new EinloomError('argument', `An expression must be a string or { inputs, output }, but is ${found}.`);
  }
  const { inputs, output = implicitOutput(inputs.flat()) } = expression;
  return { inputs: inputs.map(plain), output: plain(output) };
}

/** Adds the size of the one label of an axis of the tensor that has none yet. */
function bindAxis(sizes: Map<string, number>, labels: Labels, size: number, axis: number): void {
  const [unknown, another] = labels.filter((label) => !sizes.has(label));
  if (another !== undefined) {
    const advice = `Pass it in \`sizes\`, as in { ${unknown}: 2 }.`;
    throw new EinloomError('shape', `The size of '${unknown}' does not follow from the tensor. ${advice}`);
  }
  const known = elementCount(labels.map((label) => sizes.get(label) ?? 1));
  if (unknown === undefined ? size !== known : size % known !== 0) {
    const needs = `${unknown === undefined ? '' : 'a multiple of '}${known}`;
    throw new EinloomError(
      'shape',
      `Axis ${axis} of the tensor has size ${size}, but '${labels.join(' ')}' needs ${needs}.`,
    );
  }
  if (unknown !== undefined) sizes.set(unknown, size / known);
}

/** The bonds are the summed indices that `given` has no size for. `groups` has the factors' axes as written. */
export function networkDiagram(
  expression: Expression,
  shape: readonly number[],
  given: Readonly<Record<string, number>>,
): Diagram & { groups: AxisLabels[] } {
  const { inputs: groups, output } = termsOf(expression);
  const labels = new Set([...groups.flat(2), ...output.flat()]);
  for (const [name, size] of Object.entries(given)) {
    checkCount(size ?? null, 1, `sizes.${name}`);
    if (labels.has(name)) continue;
    throw new EinloomError(
      'name',
      `\`sizes\` has '${name}', but the expression has no such index.${suggestion(name, labels)}`,
    );
  }
  if (output.length !== shape.length) {
    const problem = `The result of the expression has ${output.length} axes`;
    throw new EinloomError('shape', `${problem}, but the tensor has shape ${formatShape(shape)}.`);
  }
  const sizes = new Map(Object.entries(given));
  for (const [axis, members] of output.entries()) bindAxis(sizes, members, shape[axis], axis);
  const bonds = [...labels].filter((label) => !sizes.has(label));
  return { format: 'network', inputs: groups.map((term) => term.flat()), output, sizes, bonds, groups };
}
