import {
  abs,
  argmax,
  einsum,
  equal,
  eye,
  gather,
  greaterEqual,
  l2Normalize,
  mean,
  mul,
  relu,
  reshape,
  slice,
  sparseMatmul,
  sub,
  tensor,
  toSparse,
} from 'einloom';
import {
  binaryCosines,
  blockCirculantWeight,
  blockToeplitzWeight,
  createModel,
  isotropicCodes,
  lowRankWeight,
  permutedDiagonalWeight,
  predict,
  restructure,
} from 'einloom/nn';
import { accuracyOf, IMAGE_INPUTS, loadImages, NEEDS_IMAGES, trainClassifier } from '../images.js';
import { latencyOf, progressBar } from '../measure.js';

export const title = 'Block-circulant, block-Toeplitz and permuted-diagonal layers, and binary embeddings';
export const needs = NEEDS_IMAGES;

const BLOCK = 16;
const CONV_EXAMPLES = 20000;
const TABLE_ROWS = 2000;
const BITS = 64;

const first = (data, stop) => ({ x: slice(data.x, { stop }), labels: slice(data.labels, { stop }) });
const flat = (x) => reshape(x, [x.shape[0], x.shape.slice(1).reduce((a, b) => a * b)]);

const perceptron =
  (hidden) =>
  ({ x }, net) => {
    const features = net.expose('features', relu(net.dense('hidden', flat(x), { outputs: 512, ...hidden })));
    return { logits: net.dense('classes', features, { outputs: 10 }) };
  };

/** The second convolution is the structured one. `width` is the number of its input channels. */
const convolutional =
  (weight, width = 32) =>
  ({ x }, net) => {
    const early = relu(net.conv('early', x, { outputs: width, window: 4, stride: 3 }));
    const late = relu(net.conv('late', early, { outputs: 64, window: 3, stride: 2, weight }));
    return { logits: net.dense('classes', flat(late), { outputs: 10 }) };
  };

/** The thesis's baseline: the largest entries of a trained weight, wherever they are. */
function prunedWeight(weight, ratio) {
  const sizes = abs(weight);
  const least = sizes.data.toSorted().at(-Math.floor(sizes.data.length / ratio));
  const { shape, ...parts } = toSparse(mul(weight, greaterEqual(sizes, least)));
  return {
    name: 'pruned',
    create(scope) {
      const own = Object.fromEntries(
        Object.entries(parts).map(([name, value]) => [name, scope.parameter(name, value)]),
      );
      // The zeros that fill up a run must stay zeros.
      const filler = scope.parameter('filler', equal(parts.values, 0), { frozen: true });
      return { multiply: (x) => sparseMatmul(x, { ...own, shape, values: mul(own.values, sub(1, filler)) }) };
    },
  };
}

/** How often the nearest other row of a table of features has the same label, as floats and as bits. */
async function neighbourRows(model, data, { quick, seed }) {
  const { features } = await predict(model, data, { outputs: ['features'] });
  const [count, width] = features.shape;
  const rowOf = (name, cosines, bits) => {
    const nearest = argmax(sub(cosines, mul(eye(count), 3)), { axis: 1 });
    const share = mean(equal(gather(data.labels, nearest), data.labels)).data[0];
    return { model: `table, ${name}`, accuracy: `${(100 * share).toFixed(2)}%`, 'bits a row': bits };
  };
  const unit = l2Normalize(features);
  const rows = [rowOf('floats', einsum('af,bf->ab', unit, unit), 32 * width)];
  for (const [name, directions] of [
    ['ITQ', 0],
    ['IIQ, 2 directions removed', 2],
  ]) {
    const options = { bits: BITS, directions, iterations: quick ? 2 : 50, seed, onProgress: progressBar(name) };
    const codes = await isotropicCodes(features, options);
    rows.push(rowOf(name, tensor(Array.from({ length: count }, (_, row) => binaryCosines(codes, row).data)), BITS));
  }
  return rows;
}

const circulant = (blockSize) => blockCirculantWeight({ blockSize });
const diagonal = (blockSize, offsets) => permutedDiagonalWeight({ blockSize, offsets });

export async function run({ seed, ...source }) {
  const { train, test } = loadImages(source);
  const rows = [];
  const fresh = (network) => createModel(network, { inputs: IMAGE_INPUTS, seed });
  const add = async (name, start, epochs, data = train) => {
    const model = await trainClassifier(name, start, data, { epochs, seed });
    rows.push({
      model: name,
      accuracy: await accuracyOf(model, test),
      parameters: model.count().parameters,
      'ms, batch 1': await latencyOf(model, test),
    });
    return model;
  };
  // The quick run takes the first of each list.
  const some = (cases) => Object.entries(cases).slice(0, source.quick ? 1 : undefined);

  const dense = await add('dense 512', fresh(perceptron()), 2);
  for (const [name, hidden] of some({
    'Toeplitz 32': { weight: blockToeplitzWeight({ blockSize: 2 * BLOCK }) },
    'circulant 16': { weight: circulant(BLOCK) },
    'permuted diagonal 16': { weight: diagonal(BLOCK) },
    'permuted diagonal 16, random offsets': { weight: diagonal(BLOCK, 'random') },
    'dense 39': { outputs: 39 },
    'rank 19': { weight: lowRankWeight({ rank: 19 }) },
  }))
    await add(name, fresh(perceptron(hidden)), 2);

  for (const [name, hidden] of some({
    'pruned to 1/16': prunedWeight(dense.weight('hidden'), BLOCK),
    'projected to circulant 16': circulant(BLOCK),
    'projected to permuted diagonal 16, best offsets': diagonal(BLOCK, 'best'),
  }))
    await add(name, await restructure(dense, { hidden }, { project: Boolean(hidden.project) }), 1);

  for (const [name, network] of some({
    'circulant 4': convolutional(circulant(4)),
    'permuted diagonal 4': convolutional(diagonal(4)),
    dense: convolutional(),
    'dense, a quarter of the channels': convolutional(undefined, 8),
  }))
    await add(`convolution, ${name}`, fresh(network), 1, first(train, CONV_EXAMPLES));

  const notes = [
    'The 784-512-10 networks train for 2 epochs. Pruned and projected ones start from the dense one and train for 1 more.',
    'The pruned count includes the zeros that fill up its sparse runs, but no indices.',
    `The convolutional networks train for 1 epoch on up to ${CONV_EXAMPLES} images.`,
    `The table has the dense network's hidden features of up to ${TABLE_ROWS} test images, and is quantised without labels.`,
    'Its accuracy is that of the nearest other row by cosine.',
  ];
  return { rows: [...rows, ...(await neighbourRows(dense, first(test, TABLE_ROWS), { ...source, seed }))], notes };
}
