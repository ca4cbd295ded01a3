import { test } from 'vitest';
import { checkKernel, networks } from '../../../src/testing/index.js';
import { testBackend } from '../../support/backend.js';
import { IS_THOROUGH, nativeCases } from '../../support/effort.js';
import { describeNative } from '../../support/native.js';
import { LARGE, products } from '../../support/programs.js';

const EVERYTHING = { indexMaps: true, elementwise: true, open: true, stored: true };
const on = { backend: 'native' };

describeNative('the native back end', () => {
  testBackend(() => on);

  test.each([
    ['networks', networks({ maxOperands: 6 }), 30],
    ['index maps, functions, open sizes and stored weights', networks(EVERYTHING), 60],
    ['all that in f64', networks({ ...EVERYTHING, dtype: 'f64' }), 30],
    ['gradients', networks({ ...EVERYTHING, gradients: true, maxPoints: 10_000 }), 20],
    ['complex networks', networks({ ...EVERYTHING, dtype: 'c128' }), 10],
    ['products', products, 20],
  ])('agrees with the reference on random %s', (_, specs, runs) =>
    checkKernel(specs, { runs: nativeCases(runs), ...on }),
  );

  test('agrees with the reference on NaN and infinity', () =>
    checkKernel(networks(), { runs: nativeCases(20), nonFinite: true, ...on }));

  test.each(Object.entries(LARGE).slice(0, IS_THOROUGH ? undefined : 2))('agrees with the reference on %s', (_, spec) =>
    checkKernel(spec, { runs: 1, threads: 2, ...on }),
  );
});
