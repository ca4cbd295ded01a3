/** Each family of layers as a model compiles it by default, against the dense layer that it replaces. */
import { randomOperands } from './data.js';
import { median } from './measure.js';
import { figure, printTable } from './report.js';

const BATCHES = [1, 64];

/** The fixed displacement class takes its operators as matrices. These are shifts, with a corner of 1 and of -1. */
function shift(size, corner) {
  const data = new Float32Array(size * size);
  for (let row = 0; row < size; row++) data[row * size + ((row + size - 1) % size)] = row === 0 ? corner : 1;
  return { data, shape: [size, size] };
}

const STRUCTURES = {
  // The same layer twice, which shows how far from 1x a tie can measure.
  dense: (nn) => nn.denseWeight(),
  'low-rank, ratio 8': (nn) => nn.lowRankWeight({ ratio: 8 }),
  'mCP, rank 8': (nn) => nn.reshapedCpWeight({ rank: 8 }),
  'mTK, rank 6': (nn) => nn.reshapedTuckerWeight({ rank: 6 }),
  'mTT, rank 8': (nn) => nn.reshapedTtWeight({ rank: 8 }),
  'block low-rank 16': (nn) => nn.blockLowRankWeight({ rank: 16, blockSize: 256 }),
  'cross-layer Tucker 64': (nn) => nn.crossLayerTuckerWeight({ rank: 64, blockSize: 512 }),
  'sparse TT, rank 16, 5%': (nn) => nn.sparseTtWeight({ rank: 16 }),
  circulant: (nn) => nn.blockCirculantWeight(),
  'block-circulant 4': (nn) => nn.blockCirculantWeight({ blockSize: 4 }),
  'block-Toeplitz 64': (nn) => nn.blockToeplitzWeight({ blockSize: 64 }),
  'permuted diagonal 8': (nn) => nn.permutedDiagonalWeight({ blockSize: 8 }),
  'permuted diagonal 8, random': (nn) => nn.permutedDiagonalWeight({ blockSize: 8, offsets: 'random' }),
  'fixed displacement 16': (nn) => nn.fixedDisplacementWeight({ rank: 1, operators: [shift(16, 1), shift(16, -1)] }),
  Fastfood: (nn) => nn.fastfoodWeight(),
  'Toeplitz-like, rank 4': (nn) => nn.toeplitzLikeWeight({ rank: 4 }),
  'Hankel-like, rank 4': (nn) => nn.hankelLikeWeight({ rank: 4 }),
  'Vandermonde-like, rank 4': (nn) => nn.vandermondeLikeWeight({ rank: 4 }),
  'LDR-SD, rank 1': (nn) => nn.subdiagonalDisplacementWeight({ rank: 1 }),
  'LDR-TD, rank 1': (nn) => nn.tridiagonalDisplacementWeight({ rank: 1 }),
  'LoRA 8': (nn) => nn.loraWeight({ rank: 8 }),
  'HiRA 8': (nn) => nn.hiraWeight({ rank: 8 }),
  'VeRA 64': (nn) => nn.veraWeight({ rank: 64 }),
  TeRA: (nn) => nn.teraWeight(),
};

export const FAMILIES = Object.entries(STRUCTURES).map(([name, make]) => ({ name, make, group: 'families' }));

/** A layer compiled for each batch size, with the milliseconds that took. */
async function kernelsOf({ dim }, nn, weight, width) {
  const model = nn.createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: width, weight }) }), {
    inputs: { x: [dim('batch', 1), width] },
  });
  const kernels = [];
  for (const batchSize of BATCHES) {
    const start = performance.now();
    const kernel = await model.compile({ batchSize });
    const compileMs = performance.now() - start;
    const [x] = randomOperands({ name: 'families', shapes: [[batchSize, width]] });
    const out = kernel.runSync({ x });
    kernels.push({ compileMs, run: () => kernel.runSync({ x }, { out }), dispose: () => kernel.dispose() });
  }
  return kernels;
}

/** The median time of a call, over some milliseconds. There are too many cases to give each a full `measure`. */
function timeOf({ run }, milliseconds) {
  const samples = [];
  for (const end = performance.now() + milliseconds; samples.length === 0 || performance.now() < end; ) {
    const start = performance.now();
    run();
    samples.push(performance.now() - start);
  }
  return median(samples);
}

/** The two take turns, so that a spell of load falls on both. */
function speedUp(dense, structured, quick) {
  // V8 optimises in the background, and only a later call gets the faster code.
  timeOf(structured, 30);
  const turn = () => timeOf(dense, 15) / timeOf(structured, 15);
  return median(Array.from({ length: quick ? 1 : 3 }, turn));
}

export async function compareFamilies(library, families, { quick }) {
  const nn = await import('../dist/nn/index.js');
  const rows = families.map(({ name }) => ({ name, speedUps: {}, compileMs: 0 }));
  for (const width of quick ? [512] : [1024, 4096]) {
    const dense = await kernelsOf(library, nn, nn.denseWeight(), width);
    for (const [at, { make }] of families.entries()) {
      for (const [which, kernel] of (await kernelsOf(library, nn, make(nn), width)).entries()) {
        rows[at].speedUps[`${width}, batch ${BATCHES[which]}`] = speedUp(dense[which], kernel, quick);
        rows[at].compileMs = Math.max(rows[at].compileMs, kernel.compileMs);
        kernel.dispose();
      }
    }
    for (const { dispose } of dense) dispose();
  }
  printTable(
    ['speed-up at width', ...Object.keys(rows[0].speedUps), 'longest compile, ms'],
    rows.map(({ name, speedUps, compileMs }) => [
      name,
      ...Object.values(speedUps).map((ratio) => figure(ratio, 2, 'x')),
      figure(compileMs, 0),
    ]),
  );
  return rows;
}
