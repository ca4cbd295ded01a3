/** The constants besides factors that distilling may change. */
import { namesRead } from '../../onnx/graph.js';
import { isStandard } from '../../onnx/nodes.js';
import type { ModelProto } from '../../onnx/schema.js';
import { isFloat, typeOf } from '../../onnx/tensors.js';
import { type Constant, constantsOf } from './weights.js';

/** What is added to the products with these weights, in the node or by the next one, if nothing else reads it. */
export function biasesOf({ graph }: ModelProto, weights: readonly Constant[]): Constant[] {
  const nodes = weights.flatMap(({ uses }) => uses.map(({ node }) => node));
  const products = new Set(nodes.map(({ output }) => output[0]));
  const sums = graph.node.filter(
    (node) => node.opType === 'Add' && isStandard(node) && node.input.some((name) => products.has(name)),
  );
  const added = new Set([...nodes.flatMap(({ input }) => input.slice(2)), ...sums.flatMap(({ input }) => input)]);
  const reads = [...graph.node.flatMap(namesRead), ...graph.output.map(({ name }) => name)];
  return constantsOf(graph).filter(
    ({ name, stored }) =>
      added.has(name) && isFloat(typeOf(stored.dataType)) && reads.indexOf(name) === reads.lastIndexOf(name),
  );
}
