/** The cost model picks few of the strategies at sizes that are quick to check. Here it draws lots instead. */
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { createRandom } from '../../src/base/random.js';
import * as plans from '../../src/codegen/wgsl/plan.js';
import { checkKernel, networks } from '../../src/testing/index.js';
import { cases, IS_THOROUGH } from '../support/effort.js';
import { describeUnless, requestDevice } from '../support/gpu.js';

vi.mock('../../src/codegen/wgsl/cost.js', async (original) => {
  const random = createRandom(Number(process.env.FC_SEED ?? 1));
  // The least of many draws would always be near 0, so a long list of candidates would always beat a short one.
  return { ...(await original()), launchCost: () => 1 + random() ** (1 / 64), dispatchCost: (cost) => cost };
});

const [device, missing] = await requestDevice().then(
  (found) => [found],
  (error) => [undefined, error.message],
);

const among = (...values) => fc.constantFrom(...values);
const order = (...indices) =>
  fc.shuffledSubarray(indices, { minLength: indices.length }).map((list) => list.join(', '));

/** Two summed indices and two on one side, in any order, with a window that may hang over both ends. */
const contractions = (...sizes) =>
  fc
    .record({
      sizes: fc.tuple(...sizes.map((choices) => among(...choices))),
      axes: fc.tuple(order('h', 'i', 'p', 'k'), order('p', 'k', 'j'), order('h', 'i', 'j')),
      open: fc.tuple(among('=', '=', '~'), among('=', '=', '~')),
      type: among('', '', '', ': f16', ': bf16', ': i8', ': i6', ': i4'),
      window: among('i', 'i', 'i + p - 1'),
      form: among('PRODUCT', 'PRODUCT', 'tanh(PRODUCT + bias[j])', 'max[p, k](PRODUCT)'),
    })
    .map(({ sizes: [h, i, j, p, k], axes: [left, right, result], open, type, window, form }) =>
      [
        `dim h = ${h}, i ${open[0]} ${i}, j = ${j}, p = ${p}, k ${type ? '=' : open[1]} ${k}`,
        `input x[${left}], bias[j]`,
        `${type ? 'param' : 'input'} w[${right}]${type}`,
        `output y[${result}] = ${form.replace('PRODUCT', `x[${left.replace('i', window)}] * w[${right}]`)}`,
      ].join('\n'),
    );

/** Many tiny products, some of whose steps are results too. */
const batches = fc
  .record({
    sizes: fc.tuple(among('= 70', '= 128', '~ 90'), among(1, 2, 3), among(2, 3, 4), among(1, 2, 4)),
    axes: fc.tuple(
      among('n, i, j', 'n, i, j', 'i, n, j'),
      among('n, j, k', 'j, k'),
      among('n, k, i', 'n, i, k', 'k, i, n'),
    ),
    role: among('let', 'output'),
  })
  .map(({ sizes: [n, i, j, k], axes: [left, right, result], role }) =>
    [
      `dim n ${n}, i = ${i}, j = ${j}, k = ${k}, l = ${k}`,
      `input a[${left}], b[${right}], c[n, l, k]`,
      `${role} t[n, i, l] = tanh(a[${left}] * b[${right.replace('k', 'l')}])`,
      `output y[${result}] = t[n, i, l] * c[n, l, k]`,
    ].join('\n'),
  );

function kindOf({ chain, strategies: [first] }) {
  if (chain) return chain.held ? 'registers' : 'workgroups';
  if (first.kind === 'tiled') return 'tiled';
  return first.lanes > 1 ? 'tree' : 'streamed';
}

describeUnless(missing, 'strategies drawn by lot', () => {
  test.each([
    [
      'contractions',
      contractions([1, 2, 3], [1, 4, 7, 12, 33], [1, 6, 8, 13, 36], [1, 3, 4], [5, 8, 12, 32, 67, 256]),
      40,
      ['tree', 'streamed'],
    ],
    ['wide contractions', contractions([2, 3], [16, 17, 44], [32, 33, 68], [2, 3], [8, 9, 12, 20]), 25, ['tiled']],
    ['batches', batches, 20, ['registers', 'workgroups']],
    ['networks', networks({ indexMaps: true, elementwise: true, open: true, stored: true }), 25, ['streamed']],
  ])(
    'agree with the reference on %s',
    async (_, specs, runs, kinds) => {
      const planning = vi.spyOn(plans, 'planWgsl');
      await checkKernel(specs, {
        runs: cases(runs),
        seed: Number(process.env.FC_SEED ?? 1),
        backend: 'webgpu',
        device,
      });
      const seen = planning.mock.results.flatMap(({ value }) => value.launches.map(kindOf));
      planning.mockRestore();
      if (IS_THOROUGH) expect([...new Set(seen)]).toEqual(expect.arrayContaining(kinds));
    },
    600_000,
  );
});
