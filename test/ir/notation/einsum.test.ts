import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { input } from '../../../src/ir/build.js';
import { buildEinsum, type Expression } from '../../../src/ir/notation/einsum.js';
import { countOf, errorOf, programOf, run } from '../support.js';

/** Each operand holds 1, 2, 3, ... */
function einsum(expression: Expression, shapes: number[][], sizes?: Record<string, number>) {
  const inputs = shapes.map((shape, k) => input(`x${k}`, shape, 'f64'));
  const data = new Map(inputs.map((node) => [node.name, Array.from({ length: countOf(node) }, (_, at) => at + 1)]));
  const [result] = run(programOf(inputs, [buildEinsum(expression, inputs, sizes)]), data);
  return { shape: result.shape, data: [...result.data] };
}

/** Shapes are written as `2x3 3`, with `.` for a scalar. */
const shapesOf = (text: string): number[][] =>
  text.split(' ').map((shape) => (shape === '.' ? [] : shape.split('x').map(Number)));

describe('letter strings', () => {
  // The expected values are those of numpy.einsum.
  test.each<[string, string, string, number[]]>([
    ['ij,jk->ik', '2x3 3x2', '2x2', [22, 28, 49, 64]],
    ['ij,jk', '2x3 3x2', '2x2', [22, 28, 49, 64]],
    ['ba', '2x3', '3x2', [1, 4, 2, 5, 3, 6]],
    ['aB', '2x3', '3x2', [1, 4, 2, 5, 3, 6]],
    ['ii', '3x3', '.', [15]],
    ['ii->i', '3x3', '3', [1, 5, 9]],
    ['iji->j', '2x3x2', '3', [9, 13, 17]],
    ['ij->', '2x3', '.', [21]],
    ['i,j', '2 3', '2x3', [1, 2, 3, 2, 4, 6]],
    [',i', '. 3', '3', [1, 2, 3]],
    ['', '.', '.', [1]],
    [',->', '. .', '.', [1]],
    [' i j , j -> i ', '2x3 3', '2', [14, 32]],
    ['...i,...i', '2x3 3', '2', [14, 32]],
    ['i...->...i', '2x3', '3x2', [1, 4, 2, 5, 3, 6]],
    ['i...i', '2x3x2', '3', [9, 13, 17]],
    ['...,...', '2x1 3', '2x3', [1, 2, 3, 2, 4, 6]],
    ['...j,j...', '2x1x2 2x3', '2x3', [9, 12, 15, 19, 26, 33]],
    ['...ij->ji', '2x2', '2x2', [1, 3, 2, 4]],
    ['i->...i', '2', '2', [1, 2]],
    ['ij,ij->ij', '1x2 2x1', '2x2', [1, 2, 2, 4]],
    ['i,i', '1 3', '.', [6]],
    ['ii,i->i', '1x1 3', '3', [1, 2, 3]],
    ['ij,jk', '2x0 0x2', '2x2', [0, 0, 0, 0]],
    ['i,i->i', '1 0', '0', []],
    ['i,i,i->', '3 3 3', '.', [36]],
  ])('%s on %s', (expression, shapes, shape, data) => {
    expect(einsum(expression, shapesOf(shapes))).toEqual({ shape: shapesOf(shape)[0], data });
  });

  test('any Unicode letter is a label, and a pasted arrow is accepted', () => {
    expect(einsum('αβ,β𝑘 → α𝑘', shapesOf('2x3 3x2'))).toEqual(einsum('ij,jk->ik', shapesOf('2x3 3x2')));
  });

  test.each([
    ['ij,jk->ik', '2x3 4x2', 'shape', "'j' has size 3 in operand 0, but size 4 in operand 1"],
    ['ii', '1x3', 'shape', "'i' has size 1"],
    ['ij->k', '2x3', 'name', 'no operand has it'],
    ['i->ii', '2', 'name', 'twice'],
    ['ij', '2', 'shape', 'gives 2 indices to operand 0'],
    ['i,i', '2', 'argument', '2 operands, but 1 was given'],
    ['...i->i', '2x3', 'shape', "needs a '...'"],
    ['...i...', '2x3', 'syntax', 'only one'],
    ['i..', '2', 'syntax', 'column 2'],
    ['i1', '2x2', 'syntax', 'U+0031'],
    ['i->i->i', '2', 'syntax', 'only one result'],
  ])('%s on %s is refused', (expression, shapes, code, message) => {
    expect(errorOf(() => einsum(expression, shapesOf(shapes)))).toMatchObject({
      code,
      message: expect.stringContaining(message),
    });
  });
});

describe('bracket strings', () => {
  test.each<[string, string, Record<string, number>, string, number[]]>([
    ['[row, col] -> [col, row]', '2x2', {}, '2x2', [1, 3, 2, 4]],
    ['[b, a]', '2x2', {}, '2x2', [1, 3, 2, 4]],
    ['[(i j)] -> [j, i]', '6', { i: 2 }, '3x2', [1, 4, 2, 5, 3, 6]],
    ['[(i j)], [j] -> [i]', '4 2', {}, '2', [5, 11]],
    ['[i], [j] -> [(i j)]', '2 2', {}, '4', [1, 2, 2, 4]],
    ['[h + p], [p] -> [h]', '4 2', {}, '3', [5, 8, 11]],
    ['[h + p - 1], [p] -> [h]', '3 3', {}, '3', [8, 14, 8]],
    ['[2*h + p], [p] -> [h]', '5 2', {}, '2', [5, 11]],
    ['[2 - i] -> [i]', '3', {}, '3', [3, 2, 1]],
    ['[(i - j) % 3], [j] -> [i]', '3 3', {}, '3', [13, 13, 10]],
    ['[i], [j] -> [i + j]', '2 2', {}, '3', [1, 4, 4]],
    ['[i] -> [i + 1 : 4]', '2', {}, '4', [0, 1, 2, 0]],
    ['[i] -> [i, i]', '2', {}, '2x2', [1, 0, 0, 2]],
    ['[i] -> [k, i]', '2', { k: 2 }, '2x2', [1, 2, 1, 2]],
    ['[1, j] -> [j]', '2x2', {}, '2', [3, 4]],
  ])('%s', (expression, shapes, sizes, shape, data) => {
    expect(einsum(expression, shapesOf(shapes), sizes)).toEqual({ shape: shapesOf(shape)[0], data });
  });

  test.each([
    ['[i], [i] -> [i]', '1 3', 'size 1 in operand 0, but size 3'],
    ['[(i j)] -> [i, j]', '6', 'Pass it in `sizes`'],
    ['[(i j)], [j] -> [i]', '5 2', 'not a multiple of 2'],
    ['[batch] -> [bacth]', '2', "Did you mean 'batch'?"],
    ['[i*j], [i], [j] -> []', '4 2 2', 'cannot be multiplied'],
    ['[i -> [i]', '2', "Expected ']'"],
  ])('%s is refused', (expression, shapes, message) => {
    expect(errorOf(() => einsum(expression, shapesOf(shapes))).message).toContain(message);
  });
});

describe('label lists', () => {
  test('numbers sort by value in an implicit result', () => {
    expect(einsum({ inputs: [[10, 9]] }, [[2, 3]]).shape).toEqual([3, 2]);
  });

  test("negative labels are ncon's, unless the result is written out", () => {
    expect(
      einsum(
        {
          inputs: [
            [-1, 1],
            [1, -2],
          ],
        },
        [
          [1, 2],
          [2, 3],
        ],
      ).shape,
    ).toEqual([1, 3]);
    expect(einsum({ inputs: [[-10, -9]] }, [[2, 3]]).shape).toEqual([3, 2]);
    expect(einsum({ inputs: [[-1, -2]], output: [-2] }, [[2, 3]]).shape).toEqual([3]);
    expect(errorOf(() => einsum({ inputs: [[-1], [-1]] }, [[2], [2]])).message).toContain("'-1' occurs more than once");
    expect(errorOf(() => einsum({ inputs: [[-1, 1]] }, [[2, 3]])).message).toContain("'1' occurs only once");
  });

  test('a label must be a string or an integer', () => {
    expect(errorOf(() => einsum({ inputs: [[0.5]] }, [[2]])).code).toBe('argument');
  });

  test('the three notations agree', () => {
    const labels = fc.array(fc.nat(3), { maxLength: 3 });
    const network = fc.tuple(fc.array(labels, { minLength: 1, maxLength: 3 }), fc.shuffledSubarray([0, 1, 2, 3]));
    const letters = (list: number[]): string[] => list.map((label) => 'abcd'[label]);
    fc.assert(
      fc.property(network, ([inputs, wanted]) => {
        const output = wanted.filter((label) => inputs.flat().includes(label));
        const shapes = inputs.map((list) => list.map((label) => label + 1));
        const written = (format: (list: string[]) => string): string =>
          `${inputs.map(letters).map(format).join()}->${format(letters(output))}`;
        const expected = einsum({ inputs, output }, shapes);
        expect(
          einsum(
            written((list) => list.join('')),
            shapes,
          ),
        ).toEqual(expected);
        expect(
          einsum(
            written((list) => `[${list}]`),
            shapes,
          ),
        ).toEqual(expected);
      }),
    );
  });
});
