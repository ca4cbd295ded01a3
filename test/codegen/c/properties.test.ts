/** Random programs as C libraries, compiled with every warning as an error. */

import { devNull } from 'node:os';
import { test } from 'vitest';
import { bestMachine } from '../../../src/cli/machine.js';
import { addonSource } from '../../../src/runtime/native/addon-source.js';
import { checkKernel, networks } from '../../../src/testing/index.js';
import { compileLibrary, execute, type Toolchain } from '../../support/c-library.js';
import { nativeCases } from '../../support/effort.js';
import { LOOPS } from '../../support/loops.js';
import { CC, describeNative } from '../../support/native.js';
import { onEachPlatform } from '../../support/platforms.js';
import { LARGE, products, STRIDED, TRAINING } from '../../support/programs.js';

const EVERYTHING = { indexMaps: true, elementwise: true, open: true, stored: true };

/** Set it to try more cases on each platform. */
const EFFORT = Number(process.env.EINLOOM_PLATFORMS) || 1;

/** Each stored type, along a side that ends in a part of a vector. */
const STORED = `dim i = 3, j = 23
input x[i]
param a[i, j]: f16, b[i, j]: bf16, c[i, j]: i8, d[i, j]: i6, e[i, j]: i4, f[i, j]: u8
output y[j] = x[i] * (a[i, j] + b[i, j] + c[i, j] + d[i, j] + e[i, j] + f[i, j])`;

const LOOP = `dim t ~ 6, j = 9, k = j
input xs[t, j]
param u[k, j]
scan t
  carry h[j] = 0
  each x = xs
  stack hs[j] = tanh(x[j] + h[k] * u[k, j])
  update h = hs
end
output states = hs, last = h`;

const on = (toolchain: Toolchain) => ({ compile: async (spec, options) => compileLibrary(toolchain, spec, options) });

const COMPLEX = 'dim i ~ 5, j = 3\ninput x[i, j]: c64\nparam w[j]: c64\noutput y[i] = x[i, j] * w[j]';

describeNative('a C library', () => {
  const toolchain = { machine: bestMachine(), cc: [...CC, '-O2'] };

  test('runs a loop', () => checkKernel(LOOP, { runs: 1, ...on(toolchain) }));

  test('derives sizes from open ones', () => checkKernel(STRIDED, { runs: 3, ...on(toolchain) }));

  test('takes complex tensors as pairs', () => checkKernel(COMPLEX, { runs: 1, ...on(toolchain) }));

  test('runs loops, and branches that it may skip', () =>
    checkKernel(LOOPS['the forward algorithm of a hidden Markov model'], { runs: 1, ...on(toolchain) }));

  test('agrees with the reference on random programs', () =>
    checkKernel(networks(EVERYTHING), {
      runs: nativeCases(20),
      seed: 7,
      ...on(toolchain),
    }));
});

let platforms = 0;

onEachPlatform((toolchain) => {
  const seed = ++platforms;
  const options = { seed, ...on(toolchain) };

  test.each([
    ['programs', networks(EVERYTHING), 4],
    ['programs in f64', networks({ ...EVERYTHING, dtype: 'f64' }), 2],
    ['gradients', networks({ ...EVERYTHING, gradients: true, maxPoints: 10_000 }), 1],
    ['products', products, 2],
  ])('agrees with the reference on random %s', { timeout: EFFORT * 60_000 }, (_, specs, runs) =>
    checkKernel(specs, { runs: runs * EFFORT, ...options }),
  );

  test("compiles the native back end's addon", () => {
    execute([...toolchain.cc, '-w', '-x', 'c', '-c', '-', '-o', devNull], { input: addonSource() });
  });

  const large = Object.entries(LARGE).filter((_, at, all) => EFFORT > 1 || at === seed % all.length);
  test.each([['stored weights', STORED], ['a training step', TRAINING], ...large])(
    'agrees with the reference on %s',
    (_, spec) => checkKernel(spec, { runs: 1, ...options }),
  );
});
