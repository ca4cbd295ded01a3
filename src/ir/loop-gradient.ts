/**
 * The gradient of a `scan`: backpropagation through time. A second loop runs the other way, and carries the cotangents
 * of the carries. It recomputes each step from the stacked carries of the first, so memory is linear in the length.
 *
 * Only what those cotangents need stays in that loop. The gradients of the sequences and of the captured tensors are
 * computed after it, for all steps at once. For `h = f(x + h u)`:
 *
 *     in the loop:  dz = f'(z) dh;  dh = dz uᵀ          after it:  dxs = dzs;  du = hsᵀ dzs
 */

import { Batcher } from './batch.js';
import { filled, resultOf } from './build.js';
import { gradientType } from './gradient-rules.js';
import { type Carry, carryLike, dependingOn, type Slice, scan, sliceOf } from './loop.js';
import { childrenOf, type InputNode, isView, type Node, type ScanNode } from './node.js';
import { postOrder, substituted } from './program.js';

/** The vector-Jacobian product of some nodes. */
type Pullback = (outputs: readonly Node[], cotangents: readonly Node[], wrt: readonly Node[]) => Node[];

const isFloat = (node: Node): boolean => node.dtype !== 'i32';

/** One step backwards, on stand-ins. */
interface BackwardStep {
  readonly carries: readonly Carry[];
  readonly slices: readonly Slice[];
  /** For each float input of the body, the step's gradient by it. */
  readonly gradients: ReadonlyMap<InputNode, Node>;
}

function backwardStep(node: ScanNode, cotangents: readonly (Node | undefined)[], vjp: Pullback): BackwardStep {
  const { body, args } = node;
  const carried = body.updates.flatMap(({ node: next }, at) => {
    if (!isFloat(next)) return [];
    const initial = cotangents[body.outputs.length + at] ?? filled(0, next.shape, gradientType(next));
    return { of: body.inputs[at], end: next, initial, current: carryLike(`d${body.inputs[at].name}`, initial) };
  });
  const stacked = body.outputs.flatMap(({ node: end }, at) => {
    const cotangent = cotangents[at];
    return cotangent ? { end, ...sliceOf('cotangent', cotangent) } : [];
  });
  const slices: Slice[] = [...stacked];
  const outerOf = (inner: InputNode, at: number): Node => {
    if (inner.role === 'param') return args[at];
    // `scan` stacks the carries after the outputs.
    const sequence = inner.role === 'input' ? args[at] : resultOf(node, body.outputs.length - body.updates.length + at);
    slices.push(sliceOf(inner.name, sequence));
    return slices[slices.length - 1].current;
  };
  const seeds = [...stacked, ...carried];
  const wrt = body.inputs.filter(isFloat);
  const inBody = vjp(
    seeds.map(({ end }) => end),
    seeds.map(({ current }) => current),
    wrt,
  );
  const parts = substituted(inBody, new Map(body.inputs.map((inner, at) => [inner, outerOf(inner, at)])));
  const gradients = new Map(wrt.map((inner, at) => [inner, parts[at]]));
  const carries = carried.map(({ of, current, initial }) => ({ current, initial, next: gradients.get(of) as Node }));
  return { carries, slices, gradients };
}

/** The values that the loop computes anyway, and that `roots` read. A view is not worth stacking in place of its source. */
function valuesToStack({ carries }: BackwardStep, roots: readonly Node[]): Node[] {
  const currents = carries.map(({ current }) => current);
  const inLoop = dependingOn(currents, [...currents, ...carries.map(({ next }) => next)]);
  const carried = dependingOn(currents, roots);
  const isStacked = (node: Node): boolean =>
    node.kind === 'result' ? inLoop.has(node.scan) : inLoop.has(node) && !(node.kind === 'contract' && isView(node));
  return postOrder(roots, (node) => (carried.has(node) && !isStacked(node) ? childrenOf(node) : [])).filter(isStacked);
}

/** From a cotangent for each result that has one, to a cotangent for each float argument. */
export function throughScan(
  node: ScanNode,
  cotangents: readonly (Node | undefined)[],
  vjp: Pullback,
): (Node | undefined)[] {
  const step = backwardStep(node, cotangents, vjp);
  const { carries, slices, gradients } = step;
  const afterLoop = [...gradients].flatMap(([inner, gradient]) => (inner.role === 'state' ? [] : gradient));
  const outputs = valuesToStack(step, afterLoop);
  const { stacks, finals } = scan({ length: node.length, reverse: !node.reverse, carries, slices, outputs });
  const steps = new Batcher(node.length, 'step');
  for (const { current, sequence } of slices) steps.batched.set(current, sequence);
  for (const [at, output] of outputs.entries()) steps.batched.set(output, stacks[at]);
  steps.extendTo(afterLoop);
  const ofCarries = [...finals];
  return node.body.inputs.map((inner) => {
    const gradient = gradients.get(inner);
    if (!gradient) return undefined;
    if (inner.role === 'state') return ofCarries.shift();
    return inner.role === 'input' ? steps.spread(gradient) : steps.total(gradient);
  });
}
