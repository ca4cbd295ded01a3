import { expect, test } from 'vitest';
import { peakBytes, planCpu } from '../../src/codegen/cpu/plan.js';
import {
  khatriRao,
  kron,
  matmul,
  modeProduct,
  mul,
  ones,
  outer,
  reshape,
  tensor,
  tensordot,
  transpose,
  ttChain,
  ttMatrixChain,
  type Value,
} from '../../src/index.js';
import { findOrder } from '../../src/plan/search.js';
import { trace } from '../../src/runtime/trace/trace.js';
import { hostMachine } from '../../src/runtime/wasm/features.js';
import { check, expectRefusal, type Op, random, read, sumOver, tabulate } from './harness.js';

const [a, b, v] = [random([2, 1, 3, 4]), random([5, 4, 2], 1), random([4], 2)];
const split = (i: number, inner: number) => [Math.floor(i / inner), i % inner];

test('matmul', async () => {
  const batched = tabulate([2, 5, 3, 2], ([m, n, i, j]) =>
    sumOver([4], ([k]) => read(a, [m, 0, i, k]) * read(b, [n, k, j])),
  );
  await check(matmul, [a, b], batched, [0, 2]);
  await check(
    matmul,
    [a, v],
    tabulate([2, 1, 3], (at) => sumOver([4], ([k]) => read(a, [...at, k]) * v.data[k])),
  );
  await check(
    matmul,
    [v, b],
    tabulate([5, 2], ([n, j]) => sumOver([4], ([k]) => v.data[k] * read(b, [n, k, j]))),
  );
  await check(matmul, [tensor([1, 2]), tensor([3, 4])], tensor(11));
});

test('tensordot, outer and modeProduct', async () => {
  const paired = tabulate([1, 3, 5], ([o, i, n]) =>
    sumOver([2, 4], ([m, k]) => read(a, [m, o, i, k]) * read(b, [n, k, m])),
  );
  await check(
    (x, y) =>
      tensordot(x, y, [
        [0, -1],
        [2, 1],
      ]),
    [a, b],
    paired,
    [2],
  );
  await check((x, y) => tensordot(x, y), [tensor([1, 2, 3, 4], [2, 1, 2]), tensor([[5, 6]])], tensor([17, 39]));
  await check(
    outer,
    [v, b],
    tabulate([4, 5, 4, 2], ([i, ...at]) => v.data[i] * read(b, at)),
    [0],
  );
  const matrix = random([3, 4], 3);
  const moved = tabulate([5, 3, 2], ([n, i, j]) => sumOver([4], ([k]) => read(matrix, [i, k]) * read(b, [n, k, j])));
  await check((x, m) => modeProduct(x, m, -2), [b, matrix], moved, [0]);
});

test('kron and khatriRao', async () => {
  const [p, q] = [
    tensor([
      [1, 2],
      [3, 4],
    ]),
    tensor([
      [1, 10],
      [100, 0],
    ]),
  ];
  await check(kron, [p, q], tensor([1, 10, 2, 20, 100, 0, 200, 0, 3, 30, 4, 40, 300, 0, 400, 0], [4, 4]), [0]);
  await check(kron, [tensor([1, -1]), p, tensor(2)], tensor([2, 4, -2, -4, 6, 8, -6, -8], [2, 4]));
  await check(khatriRao, [p, q], tensor([1, 20, 100, 0, 3, 40, 300, 0], [4, 2]), [0]);
});

test.each([1, 2])('chains with end ranks of %i', async (r) => {
  const [p, q, s] = [random([r, 2, 3]), random([3, 4, 2], 1), random([2, 3, r], 2)];
  const full = tabulate([2, 4, 3], ([i, j, k]) =>
    sumOver([r, 3, 2], ([x, y, z]) => read(p, [x, i, y]) * read(q, [y, j, z]) * read(s, [z, k, x])),
  );
  await check((...cores) => ttChain(cores), [p, q, s], full);
  const [g, h] = [random([r, 2, 3, 2]), random([2, 4, 5, r], 1)];
  const matrix = tabulate([8, 15], ([row, column]) => {
    const [[i, j], [k, l]] = [split(row, 4), split(column, 5)];
    return sumOver([r, 2], ([x, y]) => read(g, [x, i, k, y]) * read(h, [y, j, l, x]));
  });
  await check((...cores) => ttMatrixChain(cores), [g, h], matrix);
  const input = random([3, 8], 4);
  const applied = tabulate([3, 15], ([n, o]) => sumOver([8], ([i]) => read(input, [n, i]) * read(matrix, [i, o])));
  await check((x, ...cores) => matmul(x, ttMatrixChain(cores)), [input, g, h], applied, [0]);
});

const square = [64, 64];
test.each<[string, number[][], Op]>([
  ['kron', [square, square], (p, q) => kron(p, q)],
  ['a transposed, scaled kron', [square, square, [4096]], (p, q, s) => mul(mul(transpose(kron(p, q)), s), 2)],
  [
    'ttMatrixChain',
    [
      [1, 16, 16, 4],
      [4, 16, 16, 4],
      [4, 16, 16, 1],
    ],
    (...cores) => ttMatrixChain(cores),
  ],
  [
    'a reshaped ttChain',
    [
      [1, 64, 4],
      [4, 64, 4],
      [4, 64, 4],
      [4, 64, 1],
    ],
    (...cores) => reshape(ttChain(cores), [4096, 4096]),
  ],
])('%s is applied without forming its 64 MiB', (_, shapes, weight) => {
  const inputs = { x: [4, 4096], ...Object.fromEntries(shapes.map((shape, at) => [`w${at}`, shape])) };
  const program = trace(({ x, ...factors }) => ({ y: matmul(x, weight(...(Object.values(factors) as Value[]))) }), {
    inputs,
  });
  expect(peakBytes(planCpu(program, hostMachine(), findOrder))).toBeLessThan(2 ** 22);
});

test('errors', () => {
  expectRefusal(() => matmul(ones([2, 3]), ones([4, 5])), /matmul: axis 1 of operand 0 .* size 3, but .* size 4/);
  expectRefusal(() => matmul(ones([2, 1, 1]), ones([3, 1, 1])), /size 2, but .* size 3/);
  expectRefusal(() => matmul(2, v), /1 or more axes/);
  expectRefusal(() => tensordot(v, v), /a count from 0 to 1/);
  expectRefusal(() => khatriRao(ones([2, 3]), ones([2, 4])), /size 3, but .* size 4/);
  expectRefusal(
    () => ttChain([ones([1, 2, 3]), ones([4, 2, 1])]),
    /ttChain: axis 2 of core 0 .* size 3, but .* size 4/,
  );
});
