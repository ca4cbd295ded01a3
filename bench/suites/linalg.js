/** The factorisations beside ml-matrix, and the randomised SVD against its limit in seconds. */
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { Matrix } from 'ml-matrix';
import { factorizations } from '../factorizations.js';
import { measure } from '../measure.js';
import { figure, printTable } from '../report.js';
import { loadEinloom } from '../setup.js';
import { compareVariants } from '../variants.js';

const SMALL_SIZES = [8, 16, 32, 48, 64];
const SIZES = [...SMALL_SIZES, 128, 512];
const FIRST_CALLS = 300;
const FIRST_CALLS_SCRIPT = fileURLToPath(new URL('../first-factorizations.js', import.meta.url));
const RANDOMIZED = { name: 'randomized svd 4096 rank 64', size: 4096, rank: 64, limitSeconds: 3 };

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

/** The mean time of a program's first calls. Each sample is a fresh process. */
function firstCallsCaseOf(factorization, size) {
  const runner = (side) => {
    const args = [FIRST_CALLS_SCRIPT, side, factorization, size, FIRST_CALLS];
    const sample = (seconds) => {
      const end = performance.now() + 1000 * seconds;
      const times = [];
      do times.push(Number(execFileSync(process.execPath, args)));
      while (performance.now() < end);
      return times;
    };
    return { run: { sample }, dispose() {} };
  };
  const group = `first calls of ${factorization}`;
  const prepare = () => ({ einloom: runner('einloom'), 'ml-matrix': runner('peer') });
  return { name: `${group} ${size}`, group, prepare };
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
  const firstCalls = ['svd', 'eigh'].flatMap((name) => SMALL_SIZES.map((size) => firstCallsCaseOf(name, size)));
  const selected = options.select([...cases, ...firstCalls, RANDOMIZED]);
  const compared = selected.filter((item) => item !== RANDOMIZED);
  const ratios = { 'speed-up': ['ml-matrix', 'einloom'] };
  const results = compared.length > 0 ? await compareVariants(compared, ratios, options) : { failed: false, rows: [] };
  if (!selected.includes(RANDOMIZED)) return results;
  return { ...results, randomized: await timeRandomized(library, linalg, options.quick) };
}
