/** The scale of a stored tensor is one more factor in the network, so the planner applies it where that is cheapest. */

import type { DType } from '../../base/dtype.js';
import { cast, contract, input } from '../../ir/build.js';
import { group, type Index, indicesFor, plain } from '../../ir/index-map.js';
import type { InputNode, Node } from '../../ir/node.js';
import { type Program, rewrite } from '../../ir/program.js';

/** The value of stored data with its scale. */
export function scaled(data: Node, scale: Node): Node {
  const blocks = indicesFor(scale.shape);
  const axes = indicesFor(data.shape).map((index, at) => {
    if (blocks.length === 0) return plain(index);
    const within: Index = { name: `${index.name}_`, size: (index.size as number) / (blocks[at].size as number) };
    return group([blocks[at], within]);
  });
  const factors = [
    { node: data, axes },
    { node: scale, axes: blocks.map(plain) },
  ];
  return contract(factors, axes, data.shape);
}

/** Gives each of these params a scale of this shape, as further params that follow all the others. */
export function withScales(program: Program, shapes: ReadonlyMap<string, readonly number[]>): Program {
  if (shapes.size === 0) return program;
  const scales = new Map<Node, InputNode>();
  for (const node of program.inputs) {
    const shape = shapes.get(node.name);
    if (shape) scales.set(node, input(`scale of ${node.name}`, shape, 'f32', 'param'));
  }
  // Stored data is only ever read by a cast.
  const result = rewrite(program, (node) => {
    const scale = node.kind === 'map' && scales.get(node.args[0]);
    return scale ? cast(scaled(node.args[0], scale), node.dtype as DType) : node;
  });
  return { ...result, inputs: [...program.inputs, ...scales.values()] };
}
