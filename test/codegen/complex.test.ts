import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as e from '../../src/index.js';
import { printSpec } from '../../src/ir/notation/print.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { checkGradient, checkKernel, networks } from '../../src/testing/index.js';
import { countsOf } from '../support/counts.js';
import { cases } from '../support/effort.js';
import { complexFunctions } from '../support/programs.js';
import { expectRefusal } from '../support/tensors.js';

const EVERYTHING = { indexMaps: true, elementwise: true, open: true, stored: true, maxPoints: 10_000 };

test.each([
  ['networks', networks({ dtype: 'c128', maxOperands: 6, maxPoints: 10_000 }), 60],
  ['index maps, functions, open sizes and stored weights', networks({ ...EVERYTHING, dtype: 'c64' }), 100],
  ['gradients', networks({ ...EVERYTHING, dtype: 'c128', gradients: true }), 40],
])('lowered kernels agree with the reference on random complex %s', (_, specs, runs) =>
  checkKernel(specs, { runs: cases(runs) }),
);

test('lowered kernels are not finite where the reference is not', () =>
  checkKernel(networks({ ...EVERYTHING, open: false, dtype: 'c64', maxPoints: 300 }), {
    runs: cases(40),
    nonFinite: true,
  }));

test('gradients of random complex networks agree with finite differences', () =>
  checkGradient(networks({ ...EVERYTHING, dtype: 'c128', maxPoints: 500 }), { runs: cases(60) }));

const EVERY_FUNCTION = complexFunctions('c128');

test('every function has the right value and the right gradient', async () => {
  await checkKernel(EVERY_FUNCTION, { runs: cases(5) });
  await checkGradient(EVERY_FUNCTION, { runs: cases(5) });
});

test('a printed spec reads back as the same program', async () => {
  const specs = fc.sample(networks({ ...EVERYTHING, dtype: 'c64', gradients: true }), cases(50));
  for (const spec of [EVERY_FUNCTION, ...specs]) {
    const printed = printSpec(parseSpec(spec));
    expect(printSpec(parseSpec(printed))).toBe(printed);
  }
  const compile = (spec, bound) => e.compile(printSpec(parseSpec(spec)), { ...bound, backend: 'reference' });
  await checkKernel(EVERY_FUNCTION, { runs: 1, compile });
});

test('the checker sees a wrong imaginary part', () => {
  const spec = 'dim i = 2\ninput z[i]: c64\noutput y[i] = z[i]';
  const compile = (text) => e.compile(text.replace('= z[i]', '= conj(z[i])'));
  return expectRefusal(() => checkKernel(spec, { runs: 1, compile }), 'check', /'y' at \[0\] is complex\(/);
});

test.each([
  ['relu(z[i])', /column 15: The argument of relu must be real, but is c64/],
  ['z[i] < 1', /must be real/],
  ['max[i](z[i])', /The argument of max must be real/],
  ['f32(z[i])', /to become f32 must be real/],
])('a spec may not have %s', (value, message) =>
  expectRefusal(() => parseSpec(`dim i = 2\ninput z[i]: c64\noutput y[i] = ${value}`), 'dtype', message),
);

/** A square lattice with bonds of 3, and its operands' declarations. */
function lattice(side, dtype, lastAxis = []) {
  const bonds = (row, column) => [
    ...[row - 1, row].filter((at) => at >= 0 && at < side - 1).map((at) => `v${at},${column}`),
    ...[column - 1, column].filter((at) => at >= 0 && at < side - 1).map((at) => `h${row},${at}`),
  ];
  const labels = Array.from({ length: side * side }, (_, at) => bonds(Math.floor(at / side), at % side));
  const inputs = labels.map((own, at) => [`t${at}`, { shape: [...own.map(() => 3), ...lastAxis], dtype }]);
  return { expression: { inputs: labels, output: [] }, inputs: Object.fromEntries(inputs) };
}

function multiplyAdds(finish, { expression, inputs }, op = e.einsum) {
  const program = (values) => finish(op(expression, ...Object.values(values)), Object.values(values));
  return countsOf(program, inputs).multiplyAdds;
}

test('a complex network costs four times the real one, in either form, and so do its gradients', () => {
  const value = (y) => ({ y });
  const real = multiplyAdds(value, lattice(4, 'f32'));
  expect(multiplyAdds(value, lattice(4, 'c64'))).toBe(4 * real);
  expect(multiplyAdds(value, lattice(4, 'f32', [2]), e.complexEinsum)).toBe(4 * real);
  const gradients = (y, operands) => ({ ...e.grad(e.abs(y), operands) });
  expect(multiplyAdds(gradients, lattice(4, 'c64'))).toBeLessThanOrEqual(3 * 4 * real);
});

test('a real product merges with the complex one that reads it', async () => {
  const spec = `dim i = 50, j = 60, r = 2
input z[i]: c64, u[r, i], v[r, j]
let turned[i, r] = u[r, i]
let w[i, j] = turned[i, r] * v[r, j]
output y[j] = z[i] * w[i, j]`;
  expect(countsOf(spec).multiplyAdds).toBe(2 * (50 * 2 + 2 * 60));
  await checkKernel(spec, { runs: 2 });
});

test('a product with a real operand costs half, and no nest of its own turns an operand into blocks', () => {
  const counts = (expression, shapes, types) => {
    const inputs = Object.fromEntries(shapes.map((shape, at) => [`x${at}`, { shape, dtype: types[at] }]));
    return countsOf((values) => ({ y: e.einsum(expression, ...Object.values(values)) }), inputs);
  };
  expect(
    counts(
      'ij,jk->ik',
      [
        [8, 9],
        [9, 10],
      ],
      ['c64', 'f32'],
    ).multiplyAdds,
  ).toBe(2 * 8 * 9 * 10);
  const square = [1024, 1024];
  for (const expression of ['ij,jk->ik', 'ij,ij->ij', 'ij,ij->']) {
    const { points, multiplyAdds: inSums } = counts(expression, [square, square], ['c64', 'c64']);
    expect(points - inSums, expression).toBeLessThanOrEqual(2);
  }
});
