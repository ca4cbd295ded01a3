/**
 * Spells a contraction in a semiring out in ordinary nodes, pair by pair, in an order that the planner has chosen.
 * A step is a reduction over *terms*, which have an axis for every index of the step:
 *
 *     terms[i, k, j] = a[i, j] + b[j, k];  y[i, k] = max[j](terms[i, k, j])
 *
 * Fusion never stores the terms, and the targets tile such a nest as they do a matrix product. Gradients are those of
 * these nodes, so all operands share one backward pass over the tree.
 */

import type { FloatType } from '../base/dtype.js';
import type { Network, Order } from '../plan/network.js';
import { contract, map, reduce, view } from './build.js';
import { type Index, indicesOf, plain, volume } from './index-map.js';
import { indicesIn, type Node, type Operand, type Semiring, type SemiringNode } from './node.js';
import { SEMIRINGS } from './semiring.js';
import { hinted } from './size.js';

/** One or two operands, reduced over `summed`. */
export interface SemiringStep {
  readonly operands: readonly Operand[];
  readonly kept: readonly Index[];
  readonly summed: readonly Index[];
}

const whole = (node: Node, indices: readonly Index[]): Operand => ({ node, axes: indices.map(plain) });

export function termsOf(semiring: Semiring, { operands, kept, summed }: SemiringStep): Node {
  const [a, b] = operands.map(({ node, axes }) => view(node, axes, [...kept, ...summed]));
  return b ? map(SEMIRINGS[semiring].product, a, b) : a;
}

function extreme(op: 'max' | 'min', terms: Node, { kept, summed }: SemiringStep): Node {
  const axes = summed.map((_, at) => kept.length + at);
  return reduce(op, terms, axes);
}

/** The terms less their maximum over `summed`, where that is finite. No result depends on the `shift`. */
function shifted(terms: Node, step: SemiringStep): { rest: Node; shift: Node } {
  const peak = map('stopGradient', extreme('max', terms, step));
  const shift = map('where', map('less', map('abs', peak), Infinity), peak, 0);
  return { rest: map('sub', terms, view(shift, step.kept.map(plain), [...step.kept, ...step.summed])), shift };
}

/** `log(total) + shift`. A total of 0 has no gradient. */
const logOf = (total: Node, shift: Node): Node => map('where', total, map('add', map('log', total), shift), -Infinity);

/** With an exponential for each term. It is right for any values. */
function logStepByTerms(step: SemiringStep): Node {
  const { kept, summed } = step;
  const { rest, shift } = shifted(termsOf('log', step), step);
  return logOf(contract([whole(map('exp', rest), [...kept, ...summed])], kept.map(plain)), shift);
}

/**
 * Weights are raised to at least `floor`, and multiplied by `scale`. Then no product of two is subnormal, and no sum of
 * MAX_TERMS products overflows.
 */
const WEIGHTS = {
  f32: { floor: 2 ** -110, scale: 2 ** 48, epsilon: 2 ** -24 },
  f64: { floor: 2 ** -1000, scale: 2 ** 490, epsilon: 2 ** -53 },
};
const MAX_TERMS = 2 ** 31;

/** An operand's exponentials, relative to the greatest along the summed indices. Only -Infinity has the weight 0. */
function weightsOf(operand: Operand, step: SemiringStep): { weights: Operand; shift: Node } {
  const own = indicesOf(operand.axes);
  const alone = { operands: [operand], kept: step.kept.filter((index) => own.includes(index)), summed: step.summed };
  const { rest, shift } = shifted(termsOf('log', alone), alone);
  const { floor } = WEIGHTS[rest.dtype as FloatType];
  const weights = map('where', map('equal', rest, -Infinity), 0, map('maximum', map('exp', rest), floor));
  return {
    weights: whole(weights, [...alone.kept, ...alone.summed]),
    shift: view(shift, alone.kept.map(plain), step.kept),
  };
}

/**
 * As an ordinary product of the operands' exponentials. That loses a total whose terms are all far below the product of
 * the two maxima. Only if there is such a total is the step done term by term: see `codegen/fuse/branches.ts`.
 */
function logStepByProduct(step: SemiringStep): Node {
  const [a, b] = step.operands.map((operand) => weightsOf(operand, step));
  const { floor, scale, epsilon } = WEIGHTS[a.shift.dtype as FloatType];
  const productOf = (factors: readonly Operand[]): Node => contract(factors, step.kept.map(plain));
  const scaled = [a, b].map(({ weights: { node, axes } }) => ({ node: map('mul', node, scale), axes }));
  // Cotangents would underflow if they were scaled too.
  const total = map('withGradient', map('mul', productOf(scaled), scale ** -2), productOf([a.weights, b.weights]));
  const count = volume(step.summed);
  const leastAccurate = ((typeof count === 'number' ? count : MAX_TERMS) * floor) / epsilon;
  // The scaled product decides what is zero, since `total` itself may underflow.
  const isLost = map('where', map('less', 0, productOf(scaled)), map('less', total, leastAccurate), 0);
  const anyLost = map('stopGradient', reduce('max', isLost, [...step.kept.keys()]));
  // Selecting the operands too puts the gradient of the slow branch under the same test.
  const operands = step.operands.map(({ node, axes }) => ({ node: map('where', anyLost, node, 0), axes }));
  return map('where', anyLost, logStepByTerms({ ...step, operands }), logOf(total, map('add', a.shift, b.shift)));
}

/** The ordinary product pays if there are this many terms for each element of the operands, and MIN_TERMS in all. */
const MIN_REUSE = 3;
const MIN_TERMS = 1 << 12;

function logStep(step: SemiringStep): Node {
  const elements = step.operands.reduce((sum, { axes }) => sum + hinted(volume(indicesOf(axes))), 0);
  const terms = hinted(volume([...step.kept, ...step.summed]));
  const hasReuse = terms >= Math.max(MIN_REUSE * elements, MIN_TERMS) && hinted(volume(step.summed)) > MIN_REUSE;
  return hasReuse ? logStepByProduct(step) : logStepByTerms(step);
}

function resultOfStep(semiring: Semiring, step: SemiringStep): Node {
  if (step.summed.length === 0) return termsOf(semiring, step);
  if (semiring === 'log') return logStep(step);
  const best = extreme(semiring === 'min-plus' ? 'min' : 'max', termsOf(semiring, step), step);
  const mayBeEmpty = step.summed.some(({ size }) => typeof size !== 'number' || size === 0);
  return semiring === 'max-times' && mayBeEmpty ? map('where', map('less', best, 0), 0, best) : best;
}

/** The node as the planner sees it. The label of an index is its place in `indicesIn(node.operands)`. */
export function networkOf(node: SemiringNode): Network {
  const indices = indicesIn(node.operands);
  const labels = new Map(indices.map((index, label) => [index, label]));
  const labelOf = (index: Index): number => labels.get(index) as number;
  return {
    inputs: node.operands.map(({ axes }) => indicesOf(axes).map(labelOf)),
    output: node.indices.map(labelOf),
    sizes: indices.map((index) => Math.max(1, hinted(index.size))),
  };
}

/** A negative factor would make the maximum depend on the order, so it gives NaN. */
function checkedOperands({ semiring, operands }: SemiringNode): Operand[] {
  if (semiring !== 'max-times') return [...operands];
  return operands.map(({ node, axes }) => ({ node: map('where', map('less', node, 0), Number.NaN, node), axes }));
}

/** The steps of an order of `networkOf(node)`, and the result of the last. */
export function inSteps(node: SemiringNode, order: Order): { steps: SemiringStep[]; result: Node } {
  const indices = indicesIn(node.operands);
  const tensors = checkedOperands(node);
  const steps = order.steps.map(({ operands: positions, labels }) => {
    const operands = positions.map((at) => tensors[at]);
    const kept = labels.map((label) => indices[label]);
    const step = { operands, kept, summed: indicesIn(operands).filter((index) => !kept.includes(index)) };
    tensors.push(whole(resultOfStep(node.semiring, step), kept));
    return step;
  });
  return { steps, result: tensors[tensors.length - 1].node };
}
