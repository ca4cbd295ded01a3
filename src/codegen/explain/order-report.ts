/** Describes the order of one contraction, as data and as a table of its steps. */

import { formatCount, formatTable, indented } from '../../base/units.js';
import { nameOf } from '../../ir/build.js';
import { sizeOf } from '../../plan/labels.js';
import type { ContractionStep } from '../../plan/network.js';
import { numpyPath } from '../../plan/search.js';
import type { OrderedContraction } from '../order/order.js';
import { formatIndexMap } from './formula.js';

export interface StepReport {
  readonly formula: string;
  /** Positions in the order's `tensors`. */
  readonly operands: readonly number[];
  readonly multiplyAdds: number;
  /** The size of the step's result. */
  readonly elements: number;
}

export interface OrderReport {
  readonly name: string;
  readonly path: readonly (readonly number[])[];
  readonly optimal: boolean;
  /** The operands, and then the result of each step. */
  readonly tensors: readonly string[];
  readonly steps: readonly StepReport[];
}

export function reportOrder({ node, labelled, order }: OrderedContraction): OrderReport {
  const { network, indices, windows } = labelled;
  const label = (at: number): string => {
    const window = windows.get(at);
    return window ? formatIndexMap(window, (index) => index.name) : indices[at].name;
  };
  const tensors = node.operands.map(({ node: operand }, at) => {
    const source = operand.kind === 'map' && operand.op === 'cast' ? operand.args[0] : operand;
    const name = /^'(.*)'$/s.exec(nameOf(source))?.[1] ?? `operand ${at}`;
    return `${name.replace('operand ', '#')}[${network.inputs[at].map(label).join(', ')}]`;
  });
  const name = node.label ?? 'result';
  const report = ({ operands, labels, multiplyAdds }: ContractionStep, at: number): StepReport => {
    const result = `${at === order.steps.length - 1 ? name : `t${at + 1}`}[${labels.map(label).join(', ')}]`;
    tensors.push(result);
    const elements = sizeOf(labels, network.sizes);
    return { formula: `${result} = ${operands.map((k) => tensors[k]).join(' * ')}`, operands, multiplyAdds, elements };
  };
  return {
    name,
    path: numpyPath(order, node.operands.length),
    optimal: order.optimal,
    tensors,
    steps: order.steps.map(report),
  };
}

export function formatSteps(steps: readonly StepReport[]): string {
  const rows = steps.map((step) => [formatCount(step.multiplyAdds), formatCount(step.elements), step.formula]);
  return indented(formatTable([['multiply-adds', 'elements', 'step'], ...rows], [0, 1]));
}
