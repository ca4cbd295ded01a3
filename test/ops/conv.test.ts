import fc from 'fast-check';
import { test } from 'vitest';
import { avgPool, conv, convTranspose, maxPool, ones, tensor } from '../../src/index.js';
import { check, expectRefusal, positions, random, read, sumOver, tabulate, total } from './harness.js';

const count = (min: number, max: number) => fc.integer({ min, max });
const axis = fc.record({
  window: count(1, 3),
  stride: count(1, 3),
  dilation: count(1, 2),
  pads: fc.tuple(count(0, 2), count(0, 2)),
  spare: count(0, 3),
});

const geometries = fc.tuple(fc.array(axis, { minLength: 1, maxLength: 3 }), fc.boolean()).map(([axes, same]) => {
  const solved = axes.map(({ window, stride, dilation, pads, spare }) => {
    const reach = (window - 1) * dilation + 1;
    const size = reach + spare;
    const slack = size + pads[0] + pads[1] - reach;
    const out = same ? Math.ceil(size / stride) : Math.floor(slack / stride) + 1;
    const before = same ? Math.floor(Math.max((out - 1) * stride + reach - size, 0) / 2) : pads[0];
    return { size, out, before, left: slack % stride };
  });
  const [window, stride, dilation] = (['window', 'stride', 'dilation'] as const).map((key) =>
    axes.map((each) => each[key]),
  );
  const [sizes, out, left] = (['size', 'out', 'left'] as const).map((key) => solved.map((each) => each[key]));
  return {
    ...{ window, sizes, out, left, same },
    options: { stride, dilation, padding: same ? ('same' as const) : axes.map(({ pads }) => pads) },
    open: [0, ...stride.flatMap((step, at) => (step === 1 ? [at + 1] : []))],
    under: (at: number[], tap: number[]) => tap.map((k, d) => at[d] * stride[d] + k * dilation[d] - solved[d].before),
  };
});

test('conv', async () => {
  const property = fc.asyncProperty(
    geometries,
    count(1, 2),
    count(1, 2),
    fc.boolean(),
    async (g, groups, c, isOpen) => {
      const [x, kernel] = [random([2, ...g.sizes, groups * c]), random([...g.window, c, groups * 2], 1)];
      const expected = tabulate([2, ...g.out, groups * 2], ([n, ...at]) => {
        const o = at.pop() as number;
        return sumOver(
          [c, ...g.window],
          ([i, ...tap]) => read(x, [n, ...g.under(at, tap), (o >> 1) * c + i]) * read(kernel, [...tap, i, o]),
        );
      });
      await check((v, k) => conv(v, k, { ...g.options, groups }), [x, kernel], expected, isOpen ? g.open : []);
    },
  );
  await fc.assert(property, { numRuns: 25 });
});

test('convTranspose', async () => {
  const property = fc.asyncProperty(
    geometries.filter((g) => !g.same),
    count(1, 2),
    fc.boolean(),
    async (g, groups, isOpen) => {
      const [x, kernel] = [random([1, ...g.out, groups * 2]), random([...g.window, 1, groups * 2], 1)];
      const expected = tabulate([1, ...g.sizes, groups], () => 0);
      const offsets = tabulate(expected.shape, () => 0);
      offsets.data.set([...offsets.data.keys()]);
      for (const [c, ...at] of positions([groups * 2, ...g.out])) {
        for (const tap of positions(g.window)) {
          const offset = read(offsets, [0, ...g.under(at, tap), c >> 1], -1);
          if (offset >= 0) expected.data[offset] += read(x, [0, ...at, c]) * read(kernel, [...tap, 0, c]);
        }
      }
      const options = { ...g.options, groups, outputPadding: g.left };
      await check((v, k) => convTranspose(v, k, options), [x, kernel], expected, isOpen ? [0, 1] : []);
    },
  );
  await fc.assert(property, { numRuns: 15 });
  const [x, kernel] = [tensor([1, 2], [1, 2, 1]), tensor([1, 10, 100], [3, 1, 1])];
  await check(
    (v, k) => convTranspose(v, k, { stride: 2, padding: 'same' }),
    [x, kernel],
    tensor([1, 10, 102, 20], [1, 4, 1]),
  );
});

test('pooling', async () => {
  const property = fc.asyncProperty(geometries, fc.boolean(), async (g, isOpen) => {
    const x = random([1, ...g.sizes, 2]);
    const pooled = (reduce: (inside: number[]) => number) =>
      tabulate([1, ...g.out, 2], ([n, ...at]) => {
        const c = at.pop() as number;
        return reduce(
          positions(g.window)
            .map((tap) => read(x, [n, ...g.under(at, tap), c], NaN))
            .filter(Number.isFinite),
        );
      });
    const open = isOpen ? g.open : [];
    await check(
      (v) => maxPool(v, g.window, g.options),
      [x],
      pooled((v) => Math.max(...v)),
      open,
    );
    await check(
      (v) => avgPool(v, g.window, g.options),
      [x],
      pooled((v) => total(v) / positions(g.window).length),
      open,
    );
    await check(
      (v) => avgPool(v, g.window, { ...g.options, countIncludePad: false }),
      [x],
      pooled((v) => total(v) / v.length),
      open,
    );
  });
  await fc.assert(property, { numRuns: 12 });
  await check((v) => maxPool(v, 2), [tensor([1, 2, 4, 3, 9], [1, 5, 1])], tensor([2, 4], [1, 2, 1]));
});

test('errors', () => {
  const [x, kernel] = [ones([1, 4, 6]), ones([3, 6, 2])];
  expectRefusal(() => conv(x, ones([3, 5, 2])), /conv: axis 2 of x .* size 6, but axis 1 of the kernel .* size 5/);
  expectRefusal(() => conv(x, ones([3, 2, 2]), { groups: 3 }), /does not divide into 3 groups/);
  expectRefusal(() => conv(x, kernel, { dilation: 2 }), /the window covers 5, but .* size 4/);
  expectRefusal(() => conv(x, kernel, { padding: 'full' as never }), /'same', 'valid'/);
  expectRefusal(() => conv(x, kernel, { strides: 2 } as never), /Did you mean 'stride'/);
  expectRefusal(() => maxPool(ones([4, 4]), 2), /3 to 5 axes/);
});
