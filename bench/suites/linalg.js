/** The factorisations beside ml-matrix, and the randomised SVD against its limit in seconds. */
import { EigenvalueDecomposition, Matrix, QrDecomposition, SingularValueDecomposition } from 'ml-matrix';
import { measure } from '../measure.js';
import { figure, printTable } from '../report.js';
import { loadEinloom } from '../setup.js';
import { compareVariants } from '../variants.js';

const SIZES = [32, 128, 512];
const RANDOMIZED = { name: 'randomized svd 4096 rank 64', size: 4096, rank: 64, limitSeconds: 3 };

/** Each side computes all the factors, and gives values on which the two must agree. */
const factorizations = ({ svd, qr, eigh }) => ({
  svd: { einloom: (a) => svd(a).s.data, peer: (a) => new SingularValueDecomposition(a).diagonal },
  qr: {
    einloom(a) {
      const { r } = qr(a);
      return Array.from({ length: r.shape[0] }, (_, i) => r.data[i * r.shape[1] + i]);
    },
    peer(a) {
      // Both are getters that do the work.
      const { orthogonalMatrix: _, upperTriangularMatrix } = new QrDecomposition(a);
      return upperTriangularMatrix.diag().map(Math.abs);
    },
  },
  eigh: {
    isSymmetric: true,
    einloom: (a) => eigh(a).values.data,
    peer: (a) => new EigenvalueDecomposition(a, { assumeSymmetric: true }).realEigenvalues.toReversed(),
  },
});

function caseOf({ randomNormal, add, transpose }, group, { einloom, peer, isSymmetric }, size) {
  const name = `${group} ${size}`;
  const prepare = () => {
    const random = randomNormal([size, size], { dtype: 'f64' });
    const a = isSymmetric ? add(random, transpose(random)) : random;
    const matrix = Matrix.from1DArray(size, size, a.data);
    const [ours, theirs] = [einloom(a), peer(matrix)];
    if (!theirs.every((value, at) => Math.abs(value - ours[at]) < 1e-9)) throw new Error(`${name}: the values differ.`);
    return { einloom: { run: () => einloom(a), dispose() {} }, 'ml-matrix': { run: () => peer(matrix), dispose() {} } };
  };
  return { name, group, prepare };
}

async function timeRandomized({ randomNormal }, { svd }, quick) {
  const { name, size, rank, limitSeconds } = RANDOMIZED;
  const a = randomNormal([size, size], { dtype: 'f64' });
  const runs = { einloom: () => svd(a, { rank, method: 'randomized' }) };
  const { einloom: seconds } = await measure(name, runs, { seconds: quick ? 0.2 : 5, rounds: 1 });
  printTable(['s, median', 'einloom', 'limit'], [[name, figure(seconds, 2), figure(limitSeconds, 2)]]);
  return { name, seconds };
}

export async function run(options) {
  const library = await loadEinloom();
  const linalg = await import('../../dist/linalg/index.js');
  const cases = Object.entries(factorizations(linalg)).flatMap(([group, sides]) =>
    SIZES.map((size) => caseOf(library, group, sides, size)),
  );
  const selected = options.select([...cases, RANDOMIZED]);
  const compared = selected.filter((item) => item !== RANDOMIZED);
  const ratios = { 'speed-up': ['ml-matrix', 'einloom'] };
  const results = compared.length > 0 ? await compareVariants(compared, ratios, options) : { failed: false, rows: [] };
  if (!selected.includes(RANDOMIZED)) return results;
  return { ...results, randomized: await timeRandomized(library, linalg, options.quick) };
}
