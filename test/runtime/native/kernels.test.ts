import { test } from 'vitest';
import { checkKernel, networks } from '../../../src/testing/index.js';
import { testBackend } from '../../support/backend.js';
import { cases } from '../../support/effort.js';
import { describeNative } from '../../support/native.js';
import { LARGE, products } from '../../support/programs.js';

const EVERYTHING = { indexMaps: true, elementwise: true, open: true, stored: true };
const on = { backend: 'native' };

describeNative('the native back end', () => {
  testBackend(() => on);

  test.each([
    ['networks', networks({ maxOperands: 6 }), 60],
    ['index maps, functions, open sizes and stored weights', networks(EVERYTHING), 100],
    ['all that in f64', networks({ ...EVERYTHING, dtype: 'f64' }), 50],
    ['gradients', networks({ ...EVERYTHING, gradients: true, maxPoints: 10_000 }), 40],
    ['products', products, 40],
  ])('agrees with the reference on random %s', (_, specs, runs) => checkKernel(specs, { runs: cases(runs), ...on }));

  test.each(Object.entries(LARGE))('agrees with the reference on %s', (_, spec) =>
    checkKernel(spec, { runs: 1, threads: 2, ...on }),
  );
});
