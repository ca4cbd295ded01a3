/**
 * Run in a fresh process with a side, a factorization, a size and a count: prints the mean seconds of that many calls,
 * the very first included, each on a matrix of its own.
 */
import { Matrix } from 'ml-matrix';
import * as linalg from '../dist/linalg/index.js';
import { factorizations } from './factorizations.js';

const [side, name] = process.argv.slice(2);
const [size, count] = process.argv.slice(4).map(Number);
const { [side]: factor, isSymmetric } = factorizations(linalg)[name];

/** In plain loops, so that neither library has run before the clock starts. */
function randomData() {
  const data = new Float64Array(size * size);
  for (let i = 0; i < size; i++) {
    for (let j = 0; j < size; j++) data[i * size + j] = isSymmetric && j < i ? data[j * size + i] : Math.random() - 0.5;
  }
  return data;
}

const inputs = Array.from({ length: count }, randomData).map((data) =>
  side === 'peer' ? Matrix.from1DArray(size, size, data) : { data, shape: [size, size] },
);
const start = performance.now();
for (const a of inputs) factor(a);
console.log((performance.now() - start) / 1000 / count);
