import { mul, norm, reshape, slice, tensor } from 'einloom';
import { neuronReconstruction } from 'einloom/compress';
import { lowRankWeight, restructure } from 'einloom/nn';
import { trainedCnn } from '../compressed-cnn.js';
import { accuracyOf, loadImages, NEEDS_IMAGES } from '../images.js';
import { progressBar } from '../measure.js';

export const title = 'Neuron reconstruction of a small CNN, without labels or training';
export const needs = NEEDS_IMAGES;

const CALIBRATION = 1024;
/** The channels or neurons that each layer reads, of 16, 64, 64 and 128. */
const MILD = { conv2: 12, conv3: 32, hidden: 32, classes: 48 };
const STRONG = { conv2: 8, conv3: 16, hidden: 16, classes: 24 };

/** Zeroes the inputs of each layer whose weights have the least norms, which predicts as dropping them would. */
function byMagnitude(model, widths) {
  const parameters = Object.entries(widths).map(([name, width]) => {
    const at = model.layers.findIndex((layer) => layer.name === name);
    const [{ shape, outputs }, channels] = [model.layers[at], model.layers[at - 1].outputs];
    const weight = reshape(model.weight(name), [-1, channels, outputs]);
    const norms = [...norm(weight, { axis: [0, 2] }).data];
    const least = norms.toSorted((a, b) => b - a)[width - 1];
    return [`${name}.weight`, reshape(mul(weight, tensor(norms.map((size) => [Number(size >= least)]))), shape)];
  });
  return model.with({ parameters: Object.fromEntries(parameters) });
}

export async function run(context) {
  const { dense } = await trainedCnn(context, { hidden: 128 });
  const { train, test } = loadImages(context);
  const calibration = { x: slice(train.x, { stop: context.quick ? 64 : CALIBRATION }) };
  const rows = [];
  const score = async (name, model, counted = model) => {
    const { parameters, multiplyAdds } = counted.count();
    rows.push({ model: name, accuracy: await accuracyOf(model, test), parameters, 'multiply-adds': multiplyAdds });
    return model;
  };
  const reconstruct = async (name, options) =>
    score(name, (await neuronReconstruction(dense, calibration, { ...options, onProgress: progressBar(name) })).model);
  const lowRank = (model, ratio) =>
    restructure(model, { conv3: lowRankWeight({ ratio }), hidden: lowRankWeight({ ratio }) });

  await score('dense', dense);
  const inputWidths = context.quick ? { conv2: 8 } : STRONG;
  const strong = await reconstruct('strong, debiased', { inputWidths });
  await score('strong, by magnitude', byMagnitude(dense, inputWidths), strong);
  if (context.quick) return rows;
  await reconstruct('strong, not debiased', { inputWidths, debias: false });
  await reconstruct('strong, top-down', { inputWidths, chaining: 'topDown' });
  await reconstruct('strong, bottom-up', { inputWidths, chaining: 'bottomUp' });
  const mild = await reconstruct('mild, debiased', { inputWidths: MILD });
  await score('mild, by magnitude', byMagnitude(dense, MILD), mild);
  await reconstruct('mild, not debiased', { inputWidths: MILD, debias: false });
  await score('mild, then SVD', await lowRank(mild, 2));
  await score('SVD alone', await lowRank(dense, 18));
  const widths = (layers) => Object.values(layers).join(', ');
  return {
    rows,
    notes: [
      `The network trains for one epoch. Reconstruction sees ${CALIBRATION} of its images, and chains in parallel unless the row says otherwise.`,
      `The hidden widths, 16, 64, 64 and 128, become ${widths(MILD)} (mild) or ${widths(STRONG)} (strong). The SVD is of the two largest layers.`,
    ],
  };
}
