/**
 * Lets stored parameters train. Each becomes floats that are rounded on the way into the model, with the gradient passed
 * straight through, and a factor on each of its scales.
 */

import { BYTES } from '../../base/dtype.js';
import type { StoredTensor, Tensor } from '../../base/tensor.js';
import { integersOn, packed, valuesOn } from '../../decompose/grid.js';
import { shortened } from '../../decompose/rounding.js';
import { input } from '../../ir/build.js';
import type { InputNode, Node } from '../../ir/node.js';
import { abs, cast, mul } from '../../ops/elementwise.js';
import { toStored } from '../../ops/stored.js';
import { ones } from '../../ops/tensor.js';
import { Traced } from '../../runtime/trace/traced.js';
import { replaceNodes } from '../graph.js';
import { Model } from '../model.js';
import type { Parameter } from '../scope.js';

const gainName = (name: string): string => `${name}:gain`;

const bitsOf = ({ dtype }: StoredTensor): number => 8 * BYTES[dtype];

function integersOf<T extends Tensor | Traced>(latent: T, stored: StoredTensor): T {
  return integersOn(latent, { bits: bitsOf(stored), scale: 1 });
}

const canTrain = (value: Parameter): value is StoredTensor =>
  'dtype' in value && (value.scale ? value.dtype[0] === 'i' : value.dtype === 'f16');

/** The model in which those of these parameters that are stored can train, and the way back from it. */
export function withLatents(model: Model, names: readonly string[]): { model: Model; stored(trained: Model): Model } {
  const own = new Map(
    names.flatMap((name) => (canTrain(model.parameters[name]) ? [[name, model.parameters[name]]] : [])),
  );
  const { program } = model.contents;
  const parameters = { ...model.parameters };
  const replacements = new Map<Node, () => Node>();
  const inputs = program.inputs.flatMap((node): InputNode[] => {
    const stored = own.get(node.name);
    if (!stored) return [node];
    const { scale, ...numbers } = stored;
    const latent = input(node.name, node.shape, 'f32', 'param');
    parameters[node.name] = cast(numbers, 'f32');
    replacements.set(node, () => latent);
    if (!scale) return [latent];
    const gain = input(gainName(node.name), scale.shape, 'f32', 'param');
    parameters[gain.name] = ones(scale.shape);
    const grid = { bits: bitsOf(stored), scale: mul(new Traced(gain), scale) };
    replacements.set(node, () => valuesOn(integersOf(new Traced(latent), stored), grid).node);
    return [latent, gain];
  });
  const restored = (name: string, values: Readonly<Record<string, Tensor>>): Parameter => {
    const stored = own.get(name);
    if (!stored?.scale) return stored ? toStored(values[name], 'f16') : values[name];
    const scale = shortened(abs(mul(values[gainName(name)], stored.scale)));
    return packed(integersOf(values[name], stored), { bits: bitsOf(stored), scale });
  };
  return {
    model: new Model({
      ...model.contents,
      program: { ...replaceNodes(program, replacements), inputs },
      parameters,
      frozen: Object.keys(model.parameters).filter((name) => !names.includes(name)),
    }),
    stored: (trained) => {
      const values = trained.parameters as Record<string, Tensor>;
      return model.with({ parameters: Object.fromEntries(names.map((name) => [name, restored(name, values)])) });
    },
  };
}
