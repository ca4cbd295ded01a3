import { slice } from 'einloom';
import { compressOnnx } from 'einloom/compress';
import * as ort from 'onnxruntime-web';
import { readData } from '../files.js';
import { loadImages } from '../images.js';
import { madeUpOnnx } from '../made-up-onnx.js';

export const title = 'Two trained ONNX models, compressed, and run by onnxruntime';
export const needs = 'the four idx files of MNIST, mnist-cnn.onnx and mnist-small-opset7.onnx';

const CALIBRATION = 2000;

/** What each model takes for a pixel from 0 to 1, and its runs. */
const MODELS = {
  'mnist-cnn.onnx': {
    scaled: (pixel) => (pixel - 0.1307) / 0.3081,
    runs: [
      { ratio: 10, method: 'svd', bits: 32 },
      { ratio: 10 },
      { ratio: 25, calibrated: true },
      { ratio: 50, bits: 8, calibrated: true },
      { speedup: 3, calibrated: true },
    ],
  },
  'mnist-small-opset7.onnx': {
    scaled: (pixel) => pixel,
    runs: [{ ratio: 3 }, { ratio: 5, calibrated: true }],
  },
};
const QUICK = {
  scaled: (pixel) => pixel,
  runs: [
    { ratio: 4, method: 'svd' },
    { ratio: 12, bits: 8, calibrated: true, method: 'low-rank', epochs: 2 },
  ],
};

/** `loadImages` gives pixels from -0.5 to 1.5. */
const inputsOf = ({ data, shape }, scaled) => ({
  data: data.map((value) => scaled((value + 0.5) / 2)),
  shape: [shape[0], 1, 28, 28],
});

async function accuracyOf(bytes, { data }, labels) {
  ort.env.wasm.numThreads = 1;
  const session = await ort.InferenceSession.create(bytes);
  let right = 0;
  for (const [at, label] of labels.data.entries()) {
    const image = new ort.Tensor('float32', data.slice(784 * at, 784 * (at + 1)), [1, 1, 28, 28]);
    const scores = (await session.run({ [session.inputNames[0]]: image }))[session.outputNames[0]].data;
    right += scores.indexOf(Math.max(...scores)) === label;
  }
  await session.release();
  return `${((100 * right) / labels.data.length).toFixed(2)}%`;
}

export async function run(context) {
  const { train, test } = loadImages(context);
  const rows = [];
  for (const [model, { scaled, runs }] of Object.entries(context.quick ? { 'made up': QUICK } : MODELS)) {
    const original = context.quick ? madeUpOnnx() : readData(context.folder, model);
    const [images, calibration] = [test.x, slice(train.x, { stop: CALIBRATION })].map((x) => inputsOf(x, scaled));
    for (const [at, { calibrated, ...options }] of runs.entries()) {
      const described = [
        ...Object.entries(options).map((pair) => pair.join(' ')),
        ...(calibrated ? ['calibrated'] : []),
      ].join(', ');
      console.error(`${model}: ${described}`);
      const start = process.cpuUsage();
      const { bytes, report } = await compressOnnx(original, {
        ...options,
        seed: context.seed,
        backend: context.backend,
        calibration: calibrated && calibration,
      });
      const { user, system } = process.cpuUsage(start);
      const rowOf = async (name, file, { parameters, multiplyAdds }) => ({
        model,
        options: name,
        bytes: file.length,
        parameters,
        'multiply-adds': multiplyAdds,
        accuracy: await accuracyOf(file, images, test.labels),
      });
      if (at === 0) rows.push(await rowOf('the original', original, report.before));
      rows.push({ ...(await rowOf(described, bytes, report.after)), 'CPU seconds': Math.round((user + system) / 1e6) });
    }
  }
  return {
    rows,
    notes: [
      `Calibration has the first ${CALIBRATION} training images, without labels. Accuracy is on the test images.`,
    ],
  };
}
