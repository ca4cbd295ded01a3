/**
 * The gradient of a `scan`: backpropagation through time. A second loop runs the other way, and carries the cotangents
 * of the carries. It recomputes each step from the stacked carries and products of the first, so memory is linear in the length.
 *
 * Only what those cotangents need stays in that loop. The gradients of the sequences and of the captured tensors are
 * computed after it, for all steps at once. For `h = f(x + h u)`:
 *
 *     in the loop:  dz = f'(z) dh;  dh = dz uᵀ          after it:  dxs = dzs;  du = hsᵀ dzs
 *
 * A gradient that would need a large tensor of each step for that is computed in the loop too.
 */

import { Batcher } from './batch.js';
import { filled, map, resultOf } from './build.js';
import { gradientType } from './gradient-rules.js';
import { type Carry, carryLike, dependingOn, roomBeside, type Slice, scan, sliceOf } from './loop.js';
import { childrenOf, elementsOf, type InputNode, isViewNode, type Node, type ScanNode } from './node.js';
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
  const known = new Map<Node, Node>();
  const readBack = (inner: Node, sequence: Node): void => {
    const slice = sliceOf(inner.kind === 'input' ? inner.name : 'kept', sequence);
    slices.push(slice);
    known.set(inner, slice.current);
  };
  for (const [at, inner] of body.inputs.entries()) {
    if (inner.role === 'param') known.set(inner, args[at]);
    else if (inner.role === 'input') readBack(inner, args[at]);
  }
  // `scan` has seen to it that the carries are among these.
  for (const [at, { node: inner }] of body.outputs.entries()) {
    if (!known.has(inner) && (inner.kind === 'input' || (inner.kind === 'contract' && !isViewNode(inner))))
      readBack(inner, resultOf(node, at));
  }
  const seeds = [...stacked, ...carried];
  const wrt = body.inputs.filter(isFloat);
  const inBody = vjp(
    seeds.map(({ end }) => end),
    seeds.map(({ current }) => current),
    wrt,
  );
  const parts = substituted(inBody, known);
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
    node.kind === 'result' ? inLoop.has(node.scan) : inLoop.has(node) && !isViewNode(node);
  return postOrder(roots, (node) => (carried.has(node) && !isStacked(node) ? childrenOf(node) : [])).filter(isStacked);
}

/** Whether computing a gradient after the loop would hold a large tensor for every step. */
function growsLarge(step: BackwardStep, gradient: Node): boolean {
  const standIns = [...step.carries, ...step.slices].map(({ current }) => current);
  const room = roomBeside(standIns);
  const varying = dependingOn(standIns, [gradient]);
  const stacked = new Set(valuesToStack(step, [gradient]));
  const isComputed = (node: Node): boolean => varying.has(node) && !stacked.has(node);
  // These are summed over the steps as they are formed.
  const isLinear = (node: Node): boolean =>
    isComputed(node) && (node.kind === 'map' ? node.op === 'add' : node.kind === 'contract' || node.kind === 'scatter');
  const summed = new Set(postOrder([gradient], (node) => (isLinear(node) ? childrenOf(node) : [])).filter(isLinear));
  const held = postOrder([gradient], (node) => (isComputed(node) ? childrenOf(node) : []));
  return held.some((node) => varying.has(node) && !summed.has(node) && !isViewNode(node) && elementsOf(node) > room);
}

/** A carry that adds a gradient up. */
function runningTotal(name: string, gradient: Node): Carry {
  const initial = filled(0, gradient.shape, gradientType(gradient));
  const current = carryLike(`d${name}`, initial);
  return { current, initial, next: map('add', current, gradient) };
}

/** From a cotangent for each result that has one, to a cotangent for each float argument. */
export function throughScan(
  node: ScanNode,
  cotangents: readonly (Node | undefined)[],
  vjp: Pullback,
): (Node | undefined)[] {
  const step = backwardStep(node, cotangents, vjp);
  const { slices, gradients } = step;
  const others = [...gradients].filter(([{ role }]) => role !== 'state');
  const large = new Map(others.filter(([, gradient]) => growsLarge(step, gradient)));
  const totaled = [...large].filter(([{ role }]) => role === 'param');
  const afterLoop = others.flatMap(([inner, gradient]) => (large.has(inner) ? [] : gradient));
  const ofSlices = [...large].flatMap(([{ role }, gradient]) => (role === 'input' ? gradient : []));
  const outputs = [...valuesToStack(step, afterLoop), ...ofSlices];
  const carries = [...step.carries, ...totaled.map(([{ name }, gradient]) => runningTotal(name, gradient))];
  const { stacks, finals } = scan({ length: node.length, reverse: !node.reverse, carries, slices, outputs });
  const steps = new Batcher(node.length, 'step');
  for (const { current, sequence } of slices) steps.batched.set(current, sequence);
  for (const [at, output] of outputs.entries()) steps.batched.set(output, stacks[at]);
  steps.extendTo(afterLoop);
  // The carries' own inputs come first, so the finals are in the order of the inputs.
  const ofCarries = [...finals];
  return node.body.inputs.map((inner) => {
    const gradient = gradients.get(inner);
    if (!gradient) return undefined;
    if (inner.role === 'input') return steps.spread(gradient);
    return inner.role === 'state' || large.has(inner) ? ofCarries.shift() : steps.total(gradient);
  });
}
