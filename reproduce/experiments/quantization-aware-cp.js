import { relu, reshape, slice } from 'einloom';
import { quantizationAwareCp } from 'einloom/compress';
import { createModel } from 'einloom/nn';
import { accuracyOf, IMAGE_INPUTS, loadImages, NEEDS_IMAGES, trainClassifier } from '../images.js';
import { progressBar } from '../measure.js';

export const title = 'CP factors fitted on their grids against factors rounded afterwards';
export const needs = NEEDS_IMAGES;

const [TRAINING, CALIBRATION] = [20_000, 2048];

/** The baselines get the sweeps that the joint fit spends on its grids. */
const ROUNDING = { fitting: 'rounding', maxIterations: 100 };
const METHODS = [
  ['CP, rounded', { ...ROUNDING, start: 'plain' }],
  ['EPC, rounded', ROUNDING],
  ['joint', {}],
];
const VARIANTS = [
  ...[8, 6, 4].flatMap((bits) => METHODS.map(([name, options]) => [name, { ...options, bits }])),
  ['joint, min-max', { bits: 4, quantizer: 'minMax' }],
  ['joint, random start', { bits: 4, start: 'random' }],
  ['joint, 8-bit activations', { bits: 4, activationBits: 8 }],
];

function network({ x }, net) {
  let y = x;
  for (const [at, [outputs, stride]] of [
    [16, 2],
    [32, 2],
    [32, 1],
    [32, 2],
  ].entries()) {
    const product = net.conv(`conv${at + 1}`, y, { outputs, stride, window: 3, padding: 1, bias: false });
    y = relu(net.batchNorm(`norm${at + 1}`, product));
  }
  return { logits: net.dense('classes', reshape(y, [x.shape[0], 4 * 4 * 32]), { outputs: 10 }) };
}

export async function run({ seed, ...source }) {
  const { train, test } = loadImages(source);
  const first = (stop) => ({ x: slice(train.x, { stop }), labels: slice(train.labels, { stop }) });
  const untrained = createModel(network, { inputs: IMAGE_INPUTS, seed });
  const dense = await trainClassifier('Training', untrained, first(TRAINING), { seed });
  const running = Object.fromEntries(dense.frozen.map((name) => [name, dense.parameters[name]]));
  const sizeOf = ({ parameters, bytes }, operations) => ({ parameters, bytes, 'M BOPs': Math.round(operations / 1e6) });
  const rows = [];
  for (const [name, options] of source.quick
    ? [['joint', { bits: 4, maxIterations: 2, layers: ['conv2'] }]]
    : VARIANTS) {
    const settings = { ...options, seed, onProgress: progressBar(`${name}, ${options.bits} bits`) };
    const { model, report, bitOperations } = await quantizationAwareCp(dense, first(CALIBRATION), settings);
    const errors = report.layers.flatMap(({ format, error }) => (format === 'CP' ? error : []));
    if (rows.length === 0) {
      const accuracy = await accuracyOf(dense, test);
      rows.push({
        model: 'dense',
        bits: 32,
        accuracy,
        recalibrated: '-',
        error: '-',
        ...sizeOf(report.before, bitOperations.before),
      });
    }
    rows.push({
      model: name,
      bits: options.bits,
      // The activations' ranges belong to the recalibrated statistics.
      accuracy: options.activationBits ? '-' : await accuracyOf(model.with({ parameters: running }), test),
      recalibrated: await accuracyOf(model, test),
      error: (errors.reduce((a, b) => a + b) / errors.length).toFixed(3),
      ...sizeOf(report.after, bitOperations.after),
    });
  }
  const notes = [
    `The dense network trains for one epoch on ${TRAINING} images, and ${CALIBRATION} of them recalibrate it. Nothing is tuned.`,
    'Three convolutions are factorized to half their parameters. The error is the mean of their weights.',
  ];
  return { rows, notes };
}
