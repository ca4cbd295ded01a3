import { pathToFileURL } from 'node:url';
import { relativeError } from '../../src/compress/steps/report.js';
import { add, argmax, avgPool, dim, mul, randomNormal, relu, reshape, tensor } from '../../src/index.js';
import { readModel, writeModel } from '../../src/io/index.js';
import { createModel, predict } from '../../src/nn/index.js';
import { Folder } from '../cli/support.js';
import { shaken } from '../nn/support.js';
import { expectClose } from '../support/tensors.js';

/** Dense layers `first`, `second` and `classes`, on `x[n, 12]`. */
export const perceptron = () =>
  shaken(
    createModel(
      ({ x }, net) => {
        const hidden = relu(net.dense('second', relu(net.dense('first', x, { outputs: 16 })), { outputs: 16 }));
        return { logits: net.dense('classes', hidden, { outputs: 4 }) };
      },
      { inputs: { x: [dim('n', 16), 12] } },
    ),
  );

/** A strided `stem` with batch norm, a residual block of `block.a` and `block.b`, and `classes`, on `x[n, 8, 8, 3]`. */
export const residualCnn = () =>
  shaken(
    createModel(
      ({ x }, net) => {
        const conv = (name, value, stride = 1) => net.conv(name, value, { outputs: 8, window: 3, padding: 1, stride });
        const stem = relu(net.batchNorm('norm', conv('stem', x, 2)));
        const sum = net.expose('sum', add(stem, conv('block.b', relu(conv('block.a', stem)))));
        const features = reshape(avgPool(relu(sum), 2), [x.shape[0], 32]);
        return { logits: net.dense('classes', features, { outputs: 4 }) };
      },
      { inputs: { x: [dim('n', 16), 8, 8, 3] } },
    ),
  );

/** Random inputs whose features differ in scale, as real ones do, labelled by the model. */
export function examplesFor(model, count = 128, seed = 1) {
  const shape = [count, ...model.contents.program.inputs[0].shape.slice(1)];
  const x = mul(randomNormal(shape, { seed }), tensor(Array.from({ length: shape.at(-1) }, (_, at) => 2 * 0.7 ** at)));
  return { x, labels: argmax(model.apply({ x }).logits, { axis: 1 }) };
}

/** The relative error of a model's logits from the original's. */
export const driftOf = (original, model, { x }) =>
  relativeError(original.apply({ x }).logits, model.apply({ x }).logits);

/** The model gives the same logits after saving and loading, and as a module compiled ahead of time. */
export async function expectShippable(model, { x }) {
  const [{ logits }, bytes] = [await predict(model, { x }), writeModel(model)];
  expectClose((await predict(readModel(bytes), { x })).logits, logits, 1e-5);
  const folder = new Folder({ 'small.safetensors': bytes });
  folder.einloom('compile', 'small.safetensors', '--out', '.');
  const { load } = await import(pathToFileURL(`${folder.path}/small.js`).href);
  const kernel = await load({ weights: folder.read('small.weights') });
  expectClose((await kernel.run({ x })).logits, logits, 1e-4);
}
