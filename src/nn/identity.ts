/**
 * The matrix of a linear map that is known only as a function: `multiply(x) = x W`, so `W = multiply(I)`.
 * With fewer outputs than inputs, the map's transpose, which autodiff gives, is applied to the smaller identity.
 */

import { input } from '../ir/build.js';
import { childrenOf, type Node } from '../ir/node.js';
import { postOrder } from '../ir/program.js';
import { sameShape } from '../ir/size.js';
import { vjp } from '../ops/derivatives.js';
import { tracedIdentity } from '../ops/identity.js';
import { transpose } from '../ops/rearrange.js';
import { Traced } from '../runtime/trace/traced.js';

const LINEAR_MAPS: readonly string[] = ['neg', 'cast', 'add', 'sub', 'mul', 'div', 'where'];

/** Whether all that is done to `x` on its way to `y` has a gradient that is its transpose. */
function isTransposable(y: Node, x: Node): boolean {
  const reached = new Set([x]);
  for (const node of postOrder([y], childrenOf)) {
    if (!childrenOf(node).some((child) => reached.has(child))) continue;
    const isLinear =
      node.kind === 'map' ? LINEAR_MAPS.includes(node.op) : node.kind !== 'reduce' && node.kind !== 'semiring';
    if (!isLinear || node.dtype === 'i32') return false;
    reached.add(node);
  }
  return reached.has(y);
}

/** Takes an identity of the outputs backwards through the map, if that can be done. */
function fromOutputs(multiply: (x: Traced) => Traced, inputs: number, outputs: number): Traced | undefined {
  const x = new Traced(input('x', [outputs, inputs], 'f32'));
  const y = multiply(x);
  if (!sameShape(y.shape, [outputs, outputs]) || y.dtype !== 'f32' || !isTransposable(y.node, x.node)) return undefined;
  const columns = vjp(y, x, tracedIdentity(outputs));
  return postOrder([columns.node], childrenOf).includes(x.node) ? undefined : transpose(columns);
}

/** The identity is that of the smaller side: one of many inputs would be far larger than the matrix. */
export function matrixOf(multiply: (x: Traced) => Traced, inputs: number, outputs: number): Traced {
  return (outputs < inputs && fromOutputs(multiply, inputs, outputs)) || multiply(tracedIdentity(inputs));
}
