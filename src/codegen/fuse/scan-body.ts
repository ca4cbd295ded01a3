import { gather, input } from '../../ir/build.js';
import { indicesFor, plain } from '../../ir/index-map.js';
import type { Node, ScanNode } from '../../ir/node.js';
import { type Program, rewrite } from '../../ir/program.js';
import type { Buffer } from '../loop-nest.js';

/**
 * The body of a scan, as a program that reads each sequence at the position of the step, which is its last input.
 * Its params are those whose buffers are the same on every run.
 */
export function readingSequences({ body, args }: ScanNode, buffers: readonly Buffer[]): Program {
  const position = input('step', [], 'i32');
  const inputs = body.inputs.map(({ name, role }, at) =>
    input(name, args[at].shape, args[at].dtype, role === 'param' && buffers[at].isFixed ? 'param' : 'input'),
  );
  const replacements = new Map<Node, Node>();
  for (const [at, inner] of body.inputs.entries()) {
    const indices = indicesFor(inner.shape);
    const isSlice = inner.role === 'input';
    replacements.set(
      inner,
      isSlice ? gather(inputs[at], [{ node: position, axes: [] }, ...indices.map(plain)], indices) : inputs[at],
    );
  }
  return { ...rewrite(body, (node) => replacements.get(node) ?? node), inputs: [...inputs, position] };
}
