/** One step of Adam on a 784-256-10 classifier, beside TensorFlow.js on WASM. Each step takes a new batch, and reads its loss. */
import { randomOperands } from '../data.js';
import { median } from '../measure.js';
import { figure, printTable } from '../report.js';
import { loadEinloom } from '../setup.js';

const [INPUTS, HIDDEN, CLASSES, EXAMPLES] = [784, 256, 10, 4096];

/** The median milliseconds between the calls of `tick` that `train` makes, after the first fifth. */
async function timeSteps(train) {
  const ticks = [];
  await train(() => ticks.push(performance.now()));
  return median(
    ticks
      .slice(1)
      .map((tick, at) => tick - ticks[at])
      .slice(ticks.length / 5),
  );
}

async function einloomTrainer() {
  const [{ dim, relu }, { createModel, crossEntropy, fit }] = [
    await loadEinloom(),
    await import('../../dist/nn/index.js'),
  ];
  const network = ({ x }, net) => ({
    logits: net.dense('classes', relu(net.dense('hidden', x, { outputs: HIDDEN })), { outputs: CLASSES }),
  });
  const model = createModel(network, { inputs: { x: [dim('n', 64), INPUTS] } });
  const loss = ({ logits, labels }) => crossEntropy(logits, labels);
  return (data, batchSize, epochs, onProgress) => fit(model, data, { loss, batchSize, epochs, onProgress });
}

async function tfjsTrainer() {
  // Only the whole library registers the gradients.
  const { default: tf } = await import('@tensorflow/tfjs');
  await import('@tensorflow/tfjs-backend-wasm');
  tf.enableProdMode();
  tf.env().set('WASM_HAS_MULTITHREAD_SUPPORT', false);
  await tf.setBackend('wasm');
  return ({ x, labels }, batchSize, epochs, tick) => {
    const [a, b] = [
      [INPUTS, HIDDEN],
      [HIDDEN, CLASSES],
    ].map((shape) => tf.variable(tf.randomNormal(shape, 0, shape[0] ** -0.5, 'float32', 1)));
    const [biasA, biasB] = [HIDDEN, CLASSES].map((size) => tf.variable(tf.zeros([size])));
    const optimizer = tf.train.adam(0.001);
    for (let step = 0; step < (epochs * EXAMPLES) / batchSize; step++) {
      const first = (step * batchSize) % EXAMPLES;
      tf.tidy(() => {
        const inputs = tf.tensor(x.data.subarray(first * INPUTS, (first + batchSize) * INPUTS), [batchSize, INPUTS]);
        const targets = tf.oneHot(tf.tensor(labels.data.subarray(first, first + batchSize)), CLASSES);
        const logits = () => tf.add(tf.matMul(tf.relu(tf.add(tf.matMul(inputs, a), biasA)), b), biasB);
        optimizer.minimize(() => tf.losses.softmaxCrossEntropy(targets, logits()), true).dataSync();
      });
      tick();
    }
  };
}

export async function run({ quick }) {
  const [x] = randomOperands({ name: 'training', shapes: [[EXAMPLES, INPUTS]] });
  const data = {
    x,
    labels: { data: Int32Array.from({ length: EXAMPLES }, (_, at) => at % CLASSES), shape: [EXAMPLES] },
  };
  const trainers = [await einloomTrainer(), await tfjsTrainer()];
  const rows = [];
  for (const batchSize of [32, 64, 256]) {
    const times = [];
    for (const train of trainers) times.push(await timeSteps((tick) => train(data, batchSize, quick ? 1 : 8, tick)));
    rows.push({ batchSize, einloom: times[0], tfjs: times[1] });
  }
  const cells = ({ batchSize, einloom, tfjs }) => [
    `batch ${batchSize}`,
    figure(einloom, 2),
    figure(tfjs, 2),
    figure(tfjs / einloom, 2, 'x'),
  ];
  printTable(['ms a step, median', 'einloom', 'tfjs', 'speed-up'], rows.map(cells));
  return { failed: false, rows };
}
