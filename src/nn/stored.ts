/** Turns parameters of a model into packed integers, or other stored tensors. */

import type { DType } from '../base/dtype.js';
import type { StoredTensor, Tensor } from '../base/tensor.js';
import { viewed } from '../decompose/diagram.js';
import { type Grid, packed } from '../decompose/grid.js';
import { cast, expanded, input } from '../ir/build.js';
import type { InputNode, Node } from '../ir/node.js';
import { mul, neg } from '../ops/elementwise.js';
import { addAll } from '../ops/totals.js';
import { Traced } from '../runtime/trace/traced.js';
import { replaceNodes } from './graph.js';
import { Model } from './model.js';

/** Stored tensors have a scale but no zero point, so that becomes a frozen scalar `NAME:offset` which is added. */
export function withStored<Input extends string, Output extends string>(
  model: Model<Input, Output>,
  grids: ReadonlyMap<string, StoredTensor | (Grid & { readonly integers: Tensor })>,
): Model<Input, Output> {
  const { program } = model.contents;
  const parameters = new Map(Object.entries(model.parameters));
  const frozen = [...model.frozen];
  const replacements = new Map<Node, () => Node>();
  const inputs = program.inputs.flatMap((node): InputNode[] => {
    const grid = grids.get(node.name);
    if (!grid) return [node];
    const stored = 'dtype' in grid ? grid : packed(viewed(grid.integers, node.shape as number[]), grid);
    parameters.set(node.name, stored);
    const declared = [input(node.name, node.shape, stored.dtype, 'param')];
    if ('zeroPoint' in grid && grid.zeroPoint && grid.zeroPoint.data[0] !== 0) {
      declared.push(input(`${node.name}:offset`, [], 'f32', 'param'));
      parameters.set(declared[1].name, neg(mul(grid.zeroPoint, grid.scale)));
      frozen.push(declared[1].name);
    }
    const value = addAll(declared.map((part) => new Traced(expanded(part))));
    replacements.set(node, () => cast(value.node, node.dtype as DType));
    return declared;
  });
  return new Model({
    ...model.contents,
    program: { ...replaceNodes(program, replacements), inputs },
    parameters: Object.fromEntries(parameters),
    frozen,
    training: undefined,
  });
}
