import { relu, reshape } from 'einloom';
import { quantizationAwareCp } from 'einloom/compress';
import { createModel } from 'einloom/nn';
import { classifierExperiment } from '../compressed-cnn.js';
import { average, rounded } from '../fair.js';
import { IMAGE_INPUTS, NEEDS_IMAGES } from '../images.js';
import { progressBar } from '../measure.js';

export const title = 'CP factors fitted on their grids against factors rounded afterwards';
export const needs = NEEDS_IMAGES;

const TRAINING = 20_000;
const CALIBRATION = 2048;
/** Passes over those images after which a batch norm's running averages have settled. */
const SETTLING_EPOCHS = 3;

/** The baselines get the sweeps that the joint fit spends on its grids. */
const ROUNDING = { fitting: 'rounding', maxIterations: 100 };
const METHODS = [
  ['CP, rounded', { ...ROUNDING, start: 'plain' }],
  ['EPC, rounded', ROUNDING],
  ['joint', {}],
];
const VARIANTS = [
  ...[8, 4].flatMap((bits) => METHODS.map(([name, options]) => [name, { ...options, bits }])),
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

export async function run(context) {
  const sizes = { training: TRAINING, tuning: CALIBRATION, epochs: SETTLING_EPOCHS };
  const { comparison, pretrained, tuning, tune } = classifierExperiment(context, sizes);
  const dense = pretrained((seed) => createModel(network, { inputs: IMAGE_INPUTS, seed }));
  await comparison.add('dense', dense);
  // The factorized models have their batch norms measured again, so plain rounding gets that too.
  for (const bits of context.quick ? [4] : [8, 4]) {
    await comparison.add(`dense, int${bits}`, async (trial) => {
      const { model, bytes } = rounded(await dense(trial), bits);
      return { model: await tune(model, { ...trial, learningRate: 0 }), bytes };
    });
  }
  const variants = context.quick ? [['joint', { bits: 4, maxIterations: 2, layers: ['conv2'] }]] : VARIANTS;
  for (const [method, variant] of variants) {
    const name = `${variant.bits} bits: ${method}`;
    await comparison.add(name, async (trial) => {
      const options = { ...variant, ...trial, onProgress: progressBar(name) };
      const { model, report } = await quantizationAwareCp(await dense(trial), { x: tuning.x }, options);
      return { model, error: average(report.layers.flatMap(({ format, error }) => (format === 'CP' ? error : []))) };
    });
  }
  const notes = [
    `The dense network trains for one epoch on ${TRAINING} images. ${CALIBRATION} others recalibrate every row but the first.`,
    'Three convolutions are factorized to half their parameters. The error is the mean of their weights.',
  ];
  return { rows: comparison.rows, notes };
}
