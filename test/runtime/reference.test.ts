import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import type { StoredType } from '../../src/base/dtype.js';
import { elementCount, type StoredTensor, type Tensor } from '../../src/base/tensor.js';
import { cast, constant, contract, gather, input, map, range, reduce, scatter, view } from '../../src/ir/build.js';
import { affine, group, type Index, plain } from '../../src/ir/index-map.js';
import type { Node } from '../../src/ir/node.js';
import { openSize } from '../../src/ir/size.js';
import { interpret } from '../../src/runtime/reference/interpret.js';
import { erf } from '../../src/runtime/reference/scalar.js';

function run(node: Node, values: Record<string, Tensor | StoredTensor> = {}, dims: Record<string, number> = {}) {
  const program = { inputs: [], outputs: [{ name: 'y', node }], updates: [] };
  return interpret(program, new Map(Object.entries(values)), new Map(Object.entries(dims))).outputs[0];
}

const numbers = (...args: Parameters<typeof run>) => [...run(...args).data];
const index = (name: string, size: number): Index => ({ name, size });
const term = (index: Index, coefficient = 1) => ({ index, coefficient });
const vector = (...values: number[]) => constant(values, [values.length], 'f64');
const counting = (...shape: number[]) => constant([...Array(elementCount(shape)).keys()], shape, 'f64');
const at = (node: Node, ...indices: Index[]) => ({ node, axes: indices.map(plain) });
const [i, j, k] = [index('i', 2), index('j', 3), index('k', 4)];

describe('contract', () => {
  test('multiplies matrices', () => {
    const product = run(contract([at(counting(2, 3), i, j), at(counting(3, 4), j, k)], [plain(k), plain(i)]));
    expect(product).toEqual({ data: Float64Array.of(20, 56, 23, 68, 26, 80, 29, 92), shape: [4, 2] });
  });

  test('reads and writes diagonals, and broadcasts', () => {
    expect(numbers(contract([at(counting(2, 2, 4), i, i, k)], [plain(i)]))).toEqual([6, 54]);
    expect(numbers(contract([at(vector(5, 7), i)], [plain(i), plain(i)], [2, 2]))).toEqual([5, 0, 0, 7]);
    expect(numbers(view(vector(5, 7), [plain(i)], [i, j]))).toEqual([5, 5, 5, 7, 7, 7]);
  });

  test('folds a chain of 61 matrices', () => {
    const links = Array.from({ length: 62 }, (_, n) => index(`i${n}`, 2));
    const shear = constant([1, 1, 0, 1], [2, 2], 'f32');
    const operands = links.slice(1).map((link, n) => at(shear, links[n], link));
    const shuffled = operands.map((_, n) => operands[(n * 17 + 5) % 61]);
    expect(numbers(contract(shuffled, [plain(links[0]), plain(links[61])]))).toEqual([1, 61, 0, 1]);
  });

  test('an empty sum is zero, whatever the other operands hold', () => {
    expect(numbers(contract([at(vector(), index('e', 0)), at(vector(NaN, 1), i)], [plain(i)]))).toEqual([0, 0]);
  });

  test('pads with a zero that is multiplied like any number', () => {
    const window = { node: vector(1, 2, 3, 4), axes: [affine([term(k), term(j)], -1)] };
    expect(numbers(contract([window, at(vector(100, 10, 1), j)], [plain(k)]))).toEqual([12, 123, 234, 340]);
    expect(numbers(contract([window, at(vector(Infinity, 0, 0), j)], [plain(k)])).slice(0, 2)).toEqual([NaN, Infinity]);
  });

  test('adds overlapping writes and drops those out of range', () => {
    expect(numbers(contract([at(counting(2, 3), i, j)], [affine([term(i), term(j)], -1)], [2]))).toEqual([4, 6]);
  });

  test('wraps to the non-negative remainder, and splits groups', () => {
    const circulant = view(vector(1, 2, 3), [affine([term(i), term(j, -1)], 0, 3)], [i, j]);
    expect(numbers(circulant)).toEqual([1, 3, 2, 2, 1, 3]);
    expect(numbers(view(counting(6), [group([i, j])], [j, i]))).toEqual([0, 3, 1, 4, 2, 5]);
  });

  test('agrees with one loop nest over all indices', () => {
    const indices = [i, j, index('m', 1), index('n', 2)];
    const labels = fc.array(fc.nat(3), { maxLength: 3 });
    const property = (inputs: number[][], output: number[]) => {
      const pick = (list: number[]) => list.map((label) => indices[label]);
      const sizes = (list: number[]) => pick(list).map(({ size }) => size as number);
      const used = [...new Set([...inputs.flat(), ...output])];
      const expected = Array(elementCount(sizes(output))).fill(0);
      const point: number[] = [];
      const address = (list: number[]) => list.reduce((sum, label, n) => sum * sizes(list)[n] + point[label], 0);
      for (let flat = 0; flat < elementCount(sizes(used)); flat++) {
        for (const [n, label] of used.entries()) {
          point[label] = Math.floor(flat / elementCount(sizes(used.slice(0, n)))) % sizes(used)[n];
        }
        expected[address(output)] += inputs.reduce((product, list) => product * address(list), 1);
      }
      const operands = inputs.map((list) => at(counting(...sizes(list)), ...pick(list)));
      expect(numbers(contract(operands, pick(output).map(plain), sizes(output)))).toEqual(expected);
    };
    fc.assert(fc.property(fc.array(labels, { minLength: 1, maxLength: 5 }), labels, property));
  });
});

describe('map', () => {
  test('follows NumPy at the edges', () => {
    const halves = vector(0.5, 1.5, 2.5, -0.5, -1.5, -2.5, 0.49999999999999994);
    expect(numbers(map('round', halves))).toEqual([0, 2, 2, -0, -2, -2, 0]);
    expect(numbers(map('pow', vector(1, -1, NaN, -8), vector(NaN, Infinity, 0, 0.5)))).toEqual([1, 1, 1, NaN]);
    expect(numbers(map('relu', vector(-1, 2, NaN)))).toEqual([0, 2, NaN]);
    expect(numbers(map('sigmoid', vector(-1000, 0, 1000)))).toEqual([0, 0.5, 1]);
    expect(numbers(map('where', vector(0, -2, NaN), 7, vector(1, 2, 3)))).toEqual([1, 7, 7]);
  });

  test('erf is accurate to rounding', () => {
    const known = [0.5204998778130465, 0.8427007929497149, 0.9953222650189527, 0.9999779095030014];
    for (const [n, x] of [0.5, 1, 2, 3].entries()) expect(Math.abs(erf(-x) + known[n])).toBeLessThan(2.3e-16);
    expect([0, Infinity, NaN].map(erf)).toEqual([0, 1, NaN]);
  });

  test('only an explicit cast rounds', () => {
    expect(numbers(map('sub', map('add', constant([1], [], 'f32'), 2 ** 30), 2 ** 30))).toEqual([1]);
    expect(numbers(cast(cast(vector(0.1), 'f32'), 'f64'))).toEqual([Math.fround(0.1)]);
    const integers = run(cast(vector(-1.9, 1.9, NaN, 1e10, -Infinity), 'i32'));
    expect(integers.data).toEqual(Int32Array.of(-1, 1, 0, 2 ** 31 - 1, -(2 ** 31)));
  });
});

test('reduce passes NaN on, and starts from an infinity', () => {
  expect(numbers(reduce('max', counting(2, 3, 2), [0, 2]))).toEqual([7, 9, 11]);
  expect(numbers(reduce('min', counting(2, 3, 2), [1]))).toEqual([0, 1, 6, 7]);
  expect(numbers(reduce('max', vector(1, NaN, 3), [0]))).toEqual([NaN]);
  expect(numbers(reduce('max', counting(0, 2), [0]))).toEqual([-Infinity, -Infinity]);
});

describe('lookups', () => {
  const lookup = at(input('ids', [3], 'i32'), j);
  const ids = (...values: number[]) => ({ ids: { data: Int32Array.from(values), shape: [3] } });
  const table = Object.assign(counting(4, 2), { label: 'table' });
  const rows = gather(table, [lookup, plain(i)], [j, i]);
  const sums = scatter(counting(3, 2), [j, i], [lookup, plain(i)], [2, 2]);

  test('gather reads and scatter adds', () => {
    expect(numbers(rows, ids(3, 0, 3))).toEqual([6, 7, 0, 1, 6, 7]);
    expect(numbers(sums, ids(1, 0, 1))).toEqual([2, 3, 4, 6]);
  });

  test('a position out of range is named', () => {
    expect(() => run(rows, ids(0, 4, 0))).toThrow("The position 4 in 'ids' is outside an axis of size 4 of 'table'.");
    expect(() => run(sums, ids(0, -1, 0))).toThrow(expect.objectContaining({ code: 'index' }));
  });
});

test.each<[StoredType, StoredTensor['data'], number[]]>([
  ['f16', Uint16Array.of(0x3c00, 0xc100, 1, 0x7bff, 0xfc00, 0x7e00), [1, -2.5, 2 ** -24, 65504, -Infinity, NaN]],
  ['bf16', Uint16Array.of(0x3f80, 0xc020, 1, 0x7f80), [1, -2.5, 2 ** -133, Infinity]],
  ['i8', Int8Array.of(-128, 127), [-128, 127]],
  ['i6', Uint8Array.of(0x1f, 0xf8, 0x07, 0x3e), [31, -32, -1, 1, -2]],
  ['i4', Uint8Array.of(0x87, 0x0f), [7, -8, -1]],
])('decodes %s', (dtype, data, expected) => {
  const shape = [expected.length];
  expect(numbers(cast(input('w', shape, dtype), 'f32'), { w: { dtype, data, shape } })).toEqual(expected);
});

test('open dimensions take their given values', () => {
  const n = { name: 'n', size: openSize({ name: 'n', hint: 32 }) };
  const counted = range(n.size, 'f32');
  expect(numbers(contract([at(counted, n), at(counted, n)], []), {}, { n: 4 })).toEqual([14]);
});

test('outputs and updates are fresh arrays', () => {
  const state = input('s', [2], 'f32', 'state');
  const given = { data: Float32Array.of(9, 1, 2).subarray(1), shape: [2] };
  const program = {
    inputs: [state],
    outputs: [{ name: 'y', node: state }],
    updates: [{ name: 's', node: map('neg', state) }],
  };
  const { outputs, updates } = interpret(program, new Map([['s', given]]), new Map());
  expect(outputs).toEqual([given]);
  expect(outputs[0].data.buffer).not.toBe(given.data.buffer);
  expect(updates[0].data).toEqual(Float32Array.of(-1, -2));
});
