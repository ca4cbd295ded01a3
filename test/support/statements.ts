/** Random programs of several statements over matrices. Each runs op by op on tensors, or is traced. */
import fc from 'fast-check';
import * as e from '../../src/index.js';

const withUnitAxes = (x) => e.reshape(x, [1, ...x.shape, 1]);
const asMatrix = (image) => e.reshape(image, image.shape.slice(1, 3));
const corner = (x, [rows, columns]) => e.slice(x, { stop: [rows, columns] });

/** `x` cut or padded to a shape. */
export function fitted(x, shape) {
  const cut = x.shape.some((size, axis) => size > shape[axis]) ? corner(x, shape) : x;
  const padding = cut.shape.map((size, axis) => [0, shape[axis] - size]);
  return padding.some(([, after]) => after > 0) ? e.pad(cut, padding) : cut;
}

/** Each makes a matrix of two matrices and a small number. None subtracts, so no result depends on cancellation. */
const STATEMENTS = {
  matmul: (a, b) => e.matmul(a, fitted(b, [a.shape[1], b.shape[1]])),
  gram: (a) => e.matmul(a, e.transpose(a)),
  add: (a, b) => e.add(a, fitted(b, a.shape)),
  mul: (a, b) => e.mul(a, fitted(b, a.shape)),
  scaleRows: (a, b) => e.mul(a, fitted(b, [a.shape[0], 1])),
  scaleColumns: (a, b) => e.mul(a, fitted(b, [1, a.shape[1]])),
  scaleByConstant: (a, _, k) => e.mul(a, [0, 1e-25, 1e25, 0.5][k % 4]),
  rescale: (a, _, k) => e.mul(a, e.reciprocal(e.max(a, { axis: k % 2, keepDims: true }))),
  outer: (a, b) => e.mul(corner(a, [a.shape[0], 1]), corner(b, [1, b.shape[1]])),
  sum: (a, _, k) => e.sum(a, { axis: k % 2, keepDims: true }),
  relu: (a) => e.relu(a),
  where: (a, b) => e.where(e.less(a, 1), a, fitted(b, a.shape)),
  transpose: (a) => e.transpose(a),
  reshape: (a) => e.reshape(a, a.shape.toReversed()),
  slice: (a, _, k) =>
    e.slice(a, { axis: k % 2, start: Math.min(k >> 1, a.shape[k % 2] - 1), step: 1 + ((k % 3) >> 1) }),
  pad: (a, _, k) => e.pad(a, [[k >> 1, 1]], { axis: [k % 2] }),
  roll: (a, _, k) => e.roll(a, k + 1, { axis: k % 2 }),
  flip: (a, _, k) => e.flip(a, { axis: k % 2 }),
  concat: (a, b, k) => e.concat([a, fitted(b, b.shape.with(1 - (k % 2), a.shape[1 - (k % 2)]))], { axis: k % 2 }),
  gather: (a, _, k) => e.gather(a, e.tensor([k % a.shape[0], 0, a.shape[0] - 1], { dtype: 'i32' })),
  conv: (a, b, k) =>
    asMatrix(e.conv(withUnitAxes(a), e.reshape(fitted(b, [3, 3]), [3, 3, 1, 1]), { padding: 1, stride: 1 + (k % 2) })),
};

const INPUTS = 3;

/** Plain data, so that a failure prints. Operands count back from the latest value, which makes deep programs likely. */
export const statementLists = (sizes) =>
  fc.record({
    shapes: fc.array(fc.tuple(sizes, sizes), { minLength: INPUTS, maxLength: INPUTS }),
    statements: fc.array(
      fc.tuple(fc.constantFrom(...Object.keys(STATEMENTS), 'matmul', 'matmul'), fc.nat(1), fc.nat(5), fc.nat(5)),
      { minLength: 2, maxLength: 7, size: 'max' },
    ),
    seed: fc.nat(),
  });

/** The results that no later statement reads. `run` carries out one statement, given it and its operands. */
export function evaluate({ statements }, inputs, run = (statement, a, b) => statement(a, b)) {
  const values = Object.values(inputs);
  const unread = new Set();
  for (const [name, first, second, k] of statements) {
    const operands = [first, second].map((back) => values.at(-1 - (back % values.length)));
    for (const operand of operands) unread.delete(operand);
    values.push(run((a, b) => STATEMENTS[name](a, b, k), ...operands));
    unread.add(values.at(-1));
  }
  return Object.fromEntries([...unread].map((value, at) => [`y${at}`, value]));
}
