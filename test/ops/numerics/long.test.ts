/** Accumulations of more terms than f32 can count. */
import { expect, test } from 'vitest';
import * as ops from '../../../src/index.js';
import { squaredError } from '../../../src/nn/index.js';
import { IS_THOROUGH } from '../../support/effort.js';
import { onEachTarget, run } from './support.js';

const TENTH = Math.fround(0.1);

onEachTarget(
  (target) => {
    // A plain f32 sum of 2^18 tenths is already off by more than a part in 1,000.
    const n = IS_THOROUGH ? 2 ** 24 + 2 ** 20 : 2 ** 18;
    const tenths = () => ops.tensor(new Float32Array(n).fill(TENTH));
    const ids = () => ops.tensor(new Int32Array(n).fill(1));
    const expectNear = (got: Record<string, number[]>, right: Record<string, number>): void => {
      for (const [name, value] of Object.entries(right))
        expect(Math.abs(got[name].at(-1) / value - 1), name).toBeLessThan(5e-5);
    };

    test('reductions', async () => {
      const fn = ({ x }) => ({
        mean: ops.mean(x),
        norm: ops.norm(x),
        variance: ops.variance(ops.pad(x, [[0, n / 2]])),
        logSumExp: ops.exp(ops.logSumExp(x)),
        loss: squaredError(x, ops.neg(x)),
        pool: ops.avgPool(ops.reshape(x, [1, n, 1]), n),
        tie: ops.max(ops.grad(ops.max(x), x)),
      });
      expectNear(await run(target, fn, { x: tenths() }), {
        mean: TENTH,
        norm: TENTH * Math.sqrt(n),
        variance: (2 / 9) * TENTH ** 2,
        logSumExp: n * Math.exp(TENTH),
        loss: 4 * TENTH ** 2,
        pool: TENTH,
        tie: 1 / n,
      });
    }, 120_000);

    test('a scatter, and the gradient of a lookup', async () => {
      const fn = ({ x, ids, table }) => ({
        scatter: ops.scatterAdd(x, ids, 2),
        lookup: ops.grad(ops.sum(ops.gather(table, ids)), table),
      });
      const inputs = { x: tenths(), ids: ids(), table: ops.ones([2]) };
      expectNear(await run(target, fn, inputs), { scatter: n * TENTH, lookup: n });
    }, 120_000);

    test.each(['y[ids[n] : 2] = x[n]', 'y[n % 1 : 1] = x[n]'])(
      '%s, where a small size was expected',
      async (statement) => {
        const kernel = await ops.compile(`dim n ~ 8\ninput x[n]\ninput ids[n]: i32\noutput ${statement}`, target);
        const { y } = await kernel.run({ x: tenths(), ids: ids() });
        kernel.dispose();
        expectNear({ y: [...y.data] }, { y: n * TENTH });
      },
      120_000,
    );
  },
  IS_THOROUGH ? ['wasm', 'native', 'webgpu'] : ['wasm', 'webgpu'],
);

test('a count by scatterAdd goes past 2^24', () => {
  const n = 2 ** 24 + 2 ** 20;
  expect(ops.scatterAdd(ops.ones([n]), ops.tensor(new Int32Array(n)), 1).data[0]).toBe(n);
});
