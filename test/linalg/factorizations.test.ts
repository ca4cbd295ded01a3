import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import type { Tensor } from '../../src/index.js';
import { eigh, qr, singularValues, svd } from '../../src/linalg/index.js';
import {
  cases,
  expectClose,
  expectOrthonormalColumns,
  FAMILIES,
  get,
  map,
  sample,
  scaleColumns,
  symmetrized,
  times,
  transposed,
} from './support.js';

const isDescending = ({ data }: Tensor) => data.every((value, at) => at === 0 || value <= data[at - 1]);

function checkQr(a: Tensor): void {
  const { q, r } = qr(a);
  expect(q.shape).toEqual([a.shape[0], Math.min(...a.shape)]);
  expectOrthonormalColumns(q);
  expectClose(times(q, r), a, 5e-13);
  expectClose(
    r,
    map(r, (x, i, j) => (i > j ? 0 : i === j ? Math.abs(x) : x)),
    0,
  );
}

function checkSvd(a: Tensor): void {
  const { u, s, vt } = svd(a);
  expect(s.shape).toEqual([Math.min(...a.shape)]);
  expect(isDescending(s) && s.data.every((value) => value >= 0)).toBe(true);
  expectOrthonormalColumns(u);
  expectOrthonormalColumns(transposed(vt));
  // This is relative to the largest entry, and the norm of a matrix of ones is 139 times that.
  expectClose(times(scaleColumns(u, s), vt), a, 1e-12);
  expectClose(singularValues(a), s, 1e-14);
}

function checkEigh(general: Tensor): void {
  const a = symmetrized(general);
  const { values, vectors } = eigh(a);
  expect(isDescending(values)).toBe(true);
  expectOrthonormalColumns(vectors);
  expectClose(times(scaleColumns(vectors, values), transposed(vectors)), a, 5e-13);
}

describe.each([
  { name: 'qr', check: checkQr, isSquare: false },
  { name: 'svd', check: checkSvd, isSquare: false },
  { name: 'eigh', check: checkEigh, isSquare: true },
])('$name is orthogonal and exact to rounding', ({ check, isSquare }) => {
  test('on small matrices of any shape and scale', () => {
    const property = fc.property(cases, ({ family, m, n, seed, factor }) =>
      check(sample(family, m, isSquare || seed % 3 === 0 ? m : n, seed, factor)),
    );
    fc.assert(property, { numRuns: Number(process.env.FC_RUNS ?? 250) });
  });

  test.each(Object.keys(FAMILIES))('on a %s matrix of several blocks', (family) => check(sample(family, 139, 139, 5)));

  test.each(Object.keys(FAMILIES))('on a %s matrix on either side of the size from which blocks are used', (family) => {
    check(sample(family, 80, 80, 2, 1e-150));
    check(sample(family, 81, 81, 3, 1e240));
  });

  if (isSquare) return;
  test('on tall and wide matrices of several blocks', () => {
    check(sample('gaussian', 700, 101, 1));
    check(sample('lowRank', 101, 700, 1));
  });
});

test('svd and eigh of a small matrix compile nothing', async () => {
  vi.resetModules();
  const fresh = await import('../../src/linalg/index.js');
  const small = symmetrized(sample('gaussian', 64, 64, 1));
  const large = symmetrized(sample('gaussian', 100, 100, 1));
  const compile = vi.spyOn(WebAssembly, 'Module');
  for (const factor of [fresh.svd, fresh.singularValues, fresh.eigh]) factor(small);
  expect(compile).not.toHaveBeenCalled();
  fresh.eigh(large);
  expect(compile).toHaveBeenCalled();
  compile.mockRestore();
});

test('the largest entry of each left singular vector and eigenvector is positive', () => {
  const a = symmetrized(sample('gaussian', 20, 20, 3));
  for (const vectors of [svd(a).u, eigh(a).vectors]) {
    for (let j = 0; j < 20; j++) {
      const column = Array.from({ length: 20 }, (_, i) => get(vectors, i, j));
      expect(Math.max(...column)).toBeGreaterThan(-Math.min(...column));
    }
  }
});
