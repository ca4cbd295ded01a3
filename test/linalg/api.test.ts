import { describe, expect, test } from 'vitest';
import { EinloomError, type Tensor, toStored } from '../../src/index.js';
import * as linalg from '../../src/linalg/index.js';
import { expectClose, f64, vector } from './support.js';

const { cholesky, choleskySolve, eigh, lstsq, pinv, qr, singularValues, solve, solveTriangular, svd } = linalg;

describe('results from NumPy, with our signs and order', () => {
  const a = f64([
    [2, -1, 0],
    [1, 3, 4],
    [0, 5, -2],
    [7, 1, 1],
  ]);
  const symmetric = f64([
    [4, 1, -2],
    [1, -3, 0],
    [-2, 0, 5],
  ]);
  const r = f64([
    [7.348469228349535, 1.0886621079036343, 1.4969103983674974],
    [0, 5.900408021045223, 0.23225010295603576],
    [0, 0, 4.3249646413509755],
  ]);

  test('qr', () => expectClose(qr(a).r, r));

  test('svd', () => {
    const vt = f64([
      [0.9019169821284876, 0.33091601923703073, 0.27756142664383054],
      [-0.3265085418908473, 0.943066772536939, -0.06338165830170295],
      [-0.28273296486358696, -0.03346118272084941, 0.9586148443615756],
    ]);
    expectClose(svd(a).s, vector([7.76662286784113, 5.747052829183173, 4.201303727095306]));
    expectClose(svd(a).vt, vt);
  });

  test('eigh', () => {
    const vectors = f64([
      [-0.6237601123265825, 0.7673985506548109, -0.1484007638903023],
      [-0.06496404795967148, 0.1383062914559351, 0.9882565669988732],
      [0.7789114164929303, 0.6260757415813215, -0.03641663164510534],
    ]);
    expectClose(eigh(symmetric).values, vector([6.601620156333256, 2.5485440508634265, -3.1501642071966827]));
    expectClose(eigh(symmetric).vectors, vectors);
  });

  test('solve and lstsq', () => {
    expectClose(
      solve(symmetric, vector([1, 2, 3])),
      vector([0.8113207547169812, -0.39622641509433965, 0.9245283018867925]),
    );
    expectClose(lstsq(a, vector([1, 2, 3, 4])), vector([0.5241426377751237, 0.5558778365466647, -0.06824773929363576]));
  });
});

const CALLS: Record<keyof typeof linalg, (a: Tensor) => Tensor[]> = {
  cholesky: (a) => [cholesky(a)],
  choleskySolve: (a) => [choleskySolve(a, a)],
  eigh: (a) => Object.values(eigh(a)),
  lstsq: (a) => [lstsq(a, a)],
  pinv: (a) => [pinv(a)],
  qr: (a) => Object.values(qr(a)),
  singularValues: (a) => [singularValues(a)],
  solve: (a) => [solve(a, a)],
  solveTriangular: (a) => [solveTriangular(a, a)],
  svd: (a) => Object.values(svd(a)),
};

test('nothing else is exported', () => expect(Object.keys(linalg).sort()).toEqual(Object.keys(CALLS).sort()));

describe.each(Object.entries(CALLS))('%s', (name, call) => {
  test.each([
    [Float32Array, Float32Array],
    [Float64Array, Float64Array],
    [Int32Array, Float64Array],
  ])('leaves its input alone, and gives results that own their data (%#)', (Input, Output) => {
    const a = { data: Input.of(7, 4, 0, 0, 9).subarray(1), shape: [2, 2] };
    const expected = call(
      f64([
        [4, 0],
        [0, 9],
      ]),
    );
    for (const [at, result] of call(a).entries()) {
      expectClose(result, expected[at], 1e-7);
      expect(result.data).toBeInstanceOf(Output);
      expect(result.data.buffer.byteLength).toBe(result.data.byteLength);
    }
    expect([...a.data]).toEqual([4, 0, 0, 9]);
  });

  test.each([NaN, -Infinity])('names an entry that is %d', (value) => {
    const message = `The matrix given to ${name} must be finite, but entry [1, 0] is ${value}.`;
    expect(() =>
      call(
        f64([
          [1, 0],
          [value, 1],
        ]),
      ),
    ).toThrow(message);
  });
});

const eye = f64([
  [1, 0],
  [0, 1],
]);
const full = f64([
  [1, 2],
  [3, 4],
]);
const b = vector([1, 2]);

test('a solution has the wider type of the two sides', () => {
  const single = ({ data, shape }: Tensor) => ({ data: Float32Array.from(data), shape });
  expect(solve(single(eye), b).data).toBeInstanceOf(Float64Array);
  expect(solve(eye, single(b)).data).toBeInstanceOf(Float64Array);
});

test.each<[string, string, () => unknown]>([
  ['must be a tensor', 'argument', () => qr([[1]] as never)],
  ['must have 2 axes, but has shape [2]', 'shape', () => svd(b)],
  ['must be f32, f64, i32, c64 or c128, but is f16', 'dtype', () => svd(toStored(eye, 'f16') as never)],
  ['must be square', 'shape', () => eigh(f64([[1, 2]]))],
  ['entry [0, 1] is 2 and entry [1, 0] is 3', 'argument', () => eigh(full)],
  ['must be symmetric', 'argument', () => cholesky(full)],
  [
    'its leading 2 x 2 block is not',
    'argument',
    () =>
      cholesky(
        f64([
          [1, 2],
          [2, 1],
        ]),
      ),
  ],
  ['must be a lower triangle', 'argument', () => choleskySolve(full, b)],
  ['is not triangular', 'argument', () => solveTriangular(full, b)],
  [
    'is singular: entry [1, 1] is 0',
    'argument',
    () =>
      solveTriangular(
        f64([
          [1, 2],
          [0, 0],
        ]),
        b,
      ),
  ],
  [
    'is singular',
    'argument',
    () =>
      solve(
        f64([
          [0, 0],
          [0, 0],
        ]),
        b,
      ),
  ],
  ['must have 2 rows', 'shape', () => solve(eye, vector([1]))],
  ['side given to lstsq must be finite, but entry [1] is NaN', 'argument', () => lstsq(eye, vector([1, NaN]))],
  ["Did you mean 'rank'?", 'argument', () => svd(eye, { rnak: 1 } as never)],
  ['`rank` must be', 'argument', () => eigh(eye, { rank: 0 })],
  ['`cutoff` must be', 'argument', () => pinv(eye, { cutoff: NaN })],
  ['`lower` must be', 'argument', () => solveTriangular(eye, b, { lower: 1 as never })],
  ['seed must be', 'argument', () => svd(eye, { rank: 1, method: 'randomized', seed: NaN })],
  ['needs `rank` or `tolerance`', 'argument', () => svd(eye, { method: 'randomized' })],
])('error: %s', (message, code, call) => {
  expect(call).toThrow(message);
  expect(call).toThrow(EinloomError);
  expect(call).toThrow(expect.objectContaining({ code }));
});
