/**
 * Keeps a contraction of many tensors within the range of its type. Each operand and each intermediate is divided by
 * its *unit*, the power of two at or below its largest magnitude, which is exact. A contraction is linear in each of
 * them, so the true result is the computed one times all the units:
 *
 *     a b c  =  [[a / u1] [b / u2] / u3] [c / u4] / u5  *  u1 u2 u3 u4 u5
 *
 * That product would overflow too, so the kernel gives the units, and the host adds up their exponents.
 */
import type { FloatType } from '../base/dtype.js';
import { type Tensor, tensorOf, typeOfTensor } from '../base/tensor.js';
import { orderContractions } from '../codegen/order/optimize.js';
import { map, reduce, withChildren } from '../ir/build.js';
import { childrenOf, isComplex, type Node } from '../ir/node.js';
import { type Program, postOrder, rootsOf } from '../ir/program.js';
import { hinted, product } from '../ir/size.js';
import { findOrder } from '../plan/search.js';
import type { Operation } from './trace/lift.js';

/** The result of a contraction with `rescale`. Its value is `data` times `exp(logScale)`. */
export interface RescaledTensor extends Tensor {
  /** The natural logarithm of the factor that `data` lacks. */
  readonly logScale: number;
}

/** A tensor whose value is its data times 2 to the `exponent`, a whole number. */
export interface ScaledTensor extends Tensor {
  readonly exponent: number;
}

const MIN_NORMAL: Record<FloatType, number> = { f32: 2 ** -126, f64: 2 ** -1022 };

/** The greater part of a complex number is near enough to its magnitude, and far cheaper. */
function magnitudesOf(node: Node): Node {
  if (!isComplex(node)) return map('abs', node);
  return map('maximum', map('abs', map('real', node)), map('abs', map('imag', node)));
}

/** A tensor that is not finite is left as it is. */
function unitOf(node: Node): Node {
  const peak = reduce('max', magnitudesOf(node), [...node.shape.keys()]);
  const unit = map('binade', map('maximum', peak, MIN_NORMAL[peak.dtype as FloatType]));
  return map('where', map('less', peak, Infinity), unit, 1);
}

/** A view of integers is no step, since its type could not hold a rescaled operand. */
const isStep = (node: Node): boolean => node.kind === 'contract' && node.dtype !== 'i32';

const factorsOf = (node: Node): readonly Node[] => (isStep(node) ? childrenOf(node) : []);

/** A tensor as it is computed from rescaled ones, with its unit. */
interface Measured {
  readonly node: Node;
  readonly unit: Node;
}

const divided = ({ node, unit }: Measured): Node => map('div', node, unit);

/**
 * A step on rescaled operands. Where the larger is an intermediate, the smaller is divided by both units, which spares
 * a copy of the larger. The unit of an input might be so large that the smaller would then underflow.
 */
function rescaledStep(step: Node, measuredOf: (node: Node) => Measured): Node {
  const [smaller, larger] = factorsOf(step).toSorted((a, b) => hinted(product(a.shape)) - hinted(product(b.shape)));
  if (larger?.kind !== 'contract' || larger === smaller) return withChildren(step, (each) => divided(measuredOf(each)));
  const { node, unit } = measuredOf(larger);
  return withChildren(step, (each) => (each === larger ? node : map('div', divided(measuredOf(smaller)), unit)));
}

/** Trees of steps with every tensor divided by its unit, and then the units, one for each use of a tensor. */
function withUnits(roots: readonly Node[]): Node[] {
  const measured = new Map<Node, Measured>();
  const measuredOf = (node: Node): Measured => measured.get(node) as Measured;
  for (const original of postOrder(roots, factorsOf)) {
    const node = isStep(original) ? rescaledStep(original, measuredOf) : original;
    measured.set(original, { node, unit: unitOf(node) });
  }
  const uses = [...roots];
  for (const node of uses) uses.push(...factorsOf(node));
  return [...roots.map(measuredOf).map(divided), ...uses.map((node) => measuredOf(node).unit)];
}

/** The same contractions, rescaled. Their results are followed by the units of them all, for `exponentOf`. */
export function rescaling(operation: Operation): Operation {
  const transform = (program: Program): Program => {
    const ordered = orderContractions(program, operation.planner ?? findOrder).program;
    const outputs = withUnits(rootsOf(ordered)).map((node, at) => ({ name: `result ${at}`, node }));
    return { ...ordered, outputs };
  };
  return { ...operation, key: `rescaled ${operation.key}`, transform };
}

/** The base-2 logarithm of the product of some units. */
export function exponentOf(units: readonly Tensor[]): number {
  return units.reduce((sum, { data }) => sum + Math.round(Math.log2(data[0])), 0);
}

export const isZero = ({ data }: Tensor): boolean => data.every((value) => value === 0);

/** A tensor without its scale. */
export const bare = (tensor: Tensor): Tensor => tensorOf(typeOfTensor(tensor), tensor.data, tensor.shape);

export function withLogScale(scaled: ScaledTensor): RescaledTensor {
  return { ...bare(scaled), logScale: isZero(scaled) ? 0 : scaled.exponent * Math.LN2 };
}

/** Undoes `withLogScale`. Undefined for a `logScale` that did not come from there. */
export function withExponent(tensor: Tensor, logScale: unknown): ScaledTensor | undefined {
  const exponent = Math.round(Number(logScale) / Math.LN2);
  return Number.isFinite(exponent) && exponent * Math.LN2 === logScale ? { ...bare(tensor), exponent } : undefined;
}
