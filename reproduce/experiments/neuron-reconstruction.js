import { add, cast, concat, conv, diagonal, einsum, eye, mean, mul, norm, ones, reshape, slice, tensor } from 'einloom';
import { neuronReconstruction } from 'einloom/compress';
import { solve } from 'einloom/linalg';
import { predict } from 'einloom/nn';
import { cnnExperiment, WIDE } from '../compressed-cnn.js';
import { NEEDS_IMAGES } from '../images.js';
import { progressBar } from '../measure.js';

export const title = 'Neuron reconstruction of a small CNN, without labels or training';
export const needs = NEEDS_IMAGES;

const CALIBRATION = 1024;
/** The channels or neurons that each layer reads, of 16, 64, 64 and 128. */
const WIDTHS = {
  strong: { conv2: 8, conv3: 16, hidden: 16, classes: 24 },
  mild: { conv2: 12, conv3: 32, hidden: 32, classes: 48 },
};
const VARIANTS = {
  'lasso, not refitted': { debias: false },
  'lasso, top-down': { chaining: 'topDown' },
  'lasso, bottom-up': { chaining: 'bottomUp' },
};
/** A share of the inputs' mean energy. It keeps the least squares solvable when a neuron is dead. */
const RIDGE = 1e-5;

/** A layer's weight as a matrix, and a mask of the rows of the `width` input channels whose weights have most norm. */
function largestInputs(model, layer, width) {
  const channels = model.layers[model.layers.indexOf(layer) - 1].outputs;
  const weight = reshape(model.weight(layer.name), [-1, channels, layer.outputs]);
  const norms = [...norm(weight, { axis: [0, 2] }).data];
  const least = norms.toSorted((a, b) => b - a)[width - 1];
  const matrix = reshape(weight, [-1, layer.outputs]);
  return {
    matrix,
    mask: tensor(Array.from({ length: matrix.shape[0] }, (_, at) => Number(norms[at % channels] >= least))),
  };
}

/** The weight and the bias that best give a layer's outputs from the rows in `mask`. */
async function refitted(model, { name, kind, shape, outputs, options }, mask, data) {
  const values = await predict(model, data, { outputs: [`${name}:input`, `${name}:output`] });
  const [size] = mask.shape;
  const input = values[`${name}:input`];
  const patches = kind === 'conv' ? conv(input, reshape(eye(size), shape.with(-1, size)), options) : input;
  const rows = mul(reshape(patches, [-1, size]), mask);
  const design = concat([rows, ones([rows.shape[0], 1])], { axis: 1 });
  const gram = cast(einsum('ni,nj->ij', design, design), 'f64');
  const cross = cast(einsum('ni,no->io', design, reshape(values[`${name}:output`], [-1, outputs])), 'f64');
  const ridge = mul(eye(size + 1), RIDGE * mean(diagonal(gram)).data[0]);
  const best = cast(solve(add(gram, ridge), cross), 'f32');
  return {
    weight: reshape(slice(best, { stop: size }), shape),
    bias: reshape(slice(best, { start: size }), [outputs]),
  };
}

/** Pruning by magnitude, and with `data` a refit. The inputs that go get zeros, which predicts as dropping them would. */
async function byMagnitude(model, widths, data) {
  const parameters = {};
  for (const layer of model.layers.filter(({ name }) => name in widths)) {
    const { matrix, mask } = largestInputs(model, layer, widths[layer.name]);
    const changes = data
      ? await refitted(model, layer, mask, data)
      : { weight: reshape(einsum('io,i->io', matrix, mask), layer.shape) };
    for (const [key, value] of Object.entries(changes)) parameters[`${layer.name}.${key}`] = value;
  }
  return model.with({ parameters });
}

export async function run(context) {
  const { comparison, dense, tuning } = await cnnExperiment(context, { widths: WIDE, tuning: CALIBRATION, epochs: 0 });
  const calibration = { x: tuning.x };
  for (const [size, inputWidths] of Object.entries(context.quick ? { one: { conv2: 8 } } : WIDTHS)) {
    const addLasso = (name, variant) =>
      comparison.add(`${size}: ${name}`, async (trial) => {
        const options = { inputWidths, ...variant, ...trial, onProgress: progressBar(name) };
        return neuronReconstruction(await dense(trial), calibration, options);
      });
    const narrow = await addLasso('lasso');
    for (const [name, data] of [['magnitude', calibration], ['magnitude, not refitted']]) {
      await comparison.add(`${size}: ${name}`, async (trial) => {
        const { parameters, bytes, multiplyAdds } = narrow(trial).model.count();
        const model = await byMagnitude(await dense(trial), inputWidths, data);
        return { model, parameters, bytes, 'multiply-adds': multiplyAdds };
      });
    }
    for (const [name, variant] of size === 'strong' ? Object.entries(VARIANTS) : []) await addLasso(name, variant);
  }
  const notes = [
    `Each fit sees ${CALIBRATION} unlabeled images. Layers are fitted in parallel unless the row says otherwise.`,
    ...Object.entries(WIDTHS).map(([size, widths]) => `The ${size} widths are ${Object.values(widths).join(', ')}.`),
  ];
  return { rows: comparison.rows, notes };
}
