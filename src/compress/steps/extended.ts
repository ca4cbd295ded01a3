import { input } from '../../ir/build.js';
import type { InputNode } from '../../ir/node.js';
import type { Named } from '../../ir/program.js';
import type { Tensors } from '../../nn/hook.js';
import { Model } from '../../nn/model.js';

/** The model with further inputs, activations, or parameters that only a loss reads. */
export function extended(
  model: Model,
  more: { inputs?: readonly InputNode[]; outputs?: readonly Named[]; parameters?: Tensors },
): Model {
  const { contents } = model;
  const [{ program }, { inputs = [], outputs = [], parameters = {} }] = [contents, more];
  const params = Object.entries(parameters).map(([name, { shape }]) => input(name, shape, 'f32', 'param'));
  return new Model({
    ...contents,
    program: {
      ...program,
      inputs: [...program.inputs, ...inputs, ...params],
      outputs: [...program.outputs, ...outputs],
    },
    parameters: { ...contents.parameters, ...parameters },
  });
}
