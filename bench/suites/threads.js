/** Each workload on one thread and on two, and then contractions of other kinds that take a few milliseconds. */
import { contraction } from '../contractions.js';
import { WORKLOADS } from '../data.js';
import { einsumJob } from '../einsum-job.js';
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

const other = (expr, sizes) => contraction('other', expr, (letter) => sizes[letter]);

const OTHERS = [
  other('ijkl,ir,jr,lr->kr', { i: 40, j: 35, k: 45, l: 30, r: 10 }),
  other('ki,kj->ij', { k: 200_000, i: 16, j: 16 }),
  other('ij,jk->ik', { i: 401, j: 399, k: 405 }),
  other('aebf,fdec->abcd', { a: 20, b: 21, c: 19, d: 22, e: 20, f: 23 }),
  other('bij,bjk->bik', { b: 1000, i: 32, j: 32, k: 32 }),
  other('abcd,->dcab', { a: 30, b: 40, c: 35, d: 50 }),
  other('ij,j->i', { i: 2500, j: 2500 }),
  other('ij,ij->', { i: 2000, j: 2000 }),
];

export async function run(options) {
  const library = await loadEinloom();
  const cases = [...WORKLOADS, ...OTHERS].map(einsumJob).map((job) => {
    const on = (threads) =>
      runner(library, (tensors) => job.einloom(library, tensors), job.tensors(), { threads, backend: options.backend });
    return { ...job, prepare: async () => ({ 'one thread': await on(1), 'two threads': await on(2) }) };
  });
  return compareVariants(cases, { 'speed-up': ['one thread', 'two threads'] }, options);
}
