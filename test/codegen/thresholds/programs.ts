/** Small programs that grow with one size. */
import { noise } from '../../support/tensors.js';
import { e } from './compiler.js';

export const times = (count, make) => Array.from({ length: count }, (_, at) => make(at));

const named = (prefix, values) => Object.fromEntries(values.map((value, at) => [`${prefix}${at}`, value]));

/** `body` takes a tensor for each input, which is given as a tensor or a shape, and gives a result or a list of them. */
export const program = (inputs, body) => ({
  inputs: named(
    'x',
    inputs.map((input, at) => (Array.isArray(input) ? noise(input, at + 1) : input)),
  ),
  fn: (values) => named('y', [body(...Object.values(values))].flat()),
});

export const repeated = (count, step, first) => times(count, (at) => at).reduce(step, first);
export const sumOf = (terms) => terms.reduce((sum, term) => e.add(sum, term));
export const ids = (count, size) => e.tensor(Int32Array.from(times(count, (at) => (7 * at) % size)));

/** As many elementwise operations, one upon another. */
export const deep = (x, depth) => repeated(depth, (y, at) => (at % 2 ? e.abs(y) : e.sub(y, 1 / (at + 2))), x);

/** A product of an `i` by `k` and a `k` by `j` matrix. */
export function product(i, k, j, after = (y) => y) {
  const left = [i, k];
  return program([left, [k, j]], (a, b) => after(e.matmul(a, b)));
}

/** The same, but the first matrix is stored transposed. */
export function transposedProduct(i, k, j) {
  const left = [k, i];
  return program([left, [k, j]], (a, b) => e.einsum('ki,kj->ij', a, b));
}

export function logProduct(i, k, j) {
  const left = [i, k];
  return program([left, [k, j]], (a, b) => e.einsum('ik,kj->ij', a, b, { semiring: 'log' }));
}

/** A convolution along one axis. */
export function convolution({ length, taps, from = 1, to = 1, ...options }, after = (y) => y) {
  const image = [1, length, from];
  return program([image, [taps, from, to]], (x, k) => after(e.conv(x, k, options), x));
}

export const gradient = (y, by) => e.grad(e.sum(e.square(y)), by);

/** The trace of a product of matrices of uneven sizes. `options` are the planner's. */
export function ring(count, options = {}, after = (y) => y, side = 3) {
  const network = { inputs: times(count, (at) => [at, (at + 1) % count]), output: [] };
  const shapes = network.inputs.map((labels) => labels.map((label) => side + (label % 2)));
  return { network, options, ...program(shapes, (...tensors) => after(e.einsum(network, ...tensors), tensors)) };
}

/** Matrices times a vector, written from the left, which is the costly way. */
export const matrixChain = (count, side) =>
  program([...times(count - 1, () => [side, side]), [side]], (...factors) => factors.reduce((a, b) => e.matmul(a, b)));

/** Layers that each take the rows of the last. */
export const layers = (count, rows, width) =>
  program([[rows, width], ...times(count, () => [width, width])], (x, ...weights) =>
    weights.reduce((h, w) => e.relu(e.matmul(h, w)), x),
  );

/** A recurrence, each step of which expands its slice to `width` elements and back. */
export function recurrence(width, after = (y) => y) {
  const sequence = [5, 4];
  return program([sequence, [4, width], [width, 4], [4]], (xs, up, down, first) => {
    const step = (h, x) => [e.tanh(e.add(h, e.matmul(e.tanh(e.matmul(x, up)), down))), h];
    return after(e.scan(step, first, xs)[0], up);
  });
}

/** The sum of the terms in a balanced tree, so that it is large but not deep. */
export function pairwiseSum(terms) {
  const half = terms.length >> 1;
  return half === 0 ? terms[0] : e.add(pairwiseSum(terms.slice(0, half)), pairwiseSum(terms.slice(half)));
}

/** `count` reductions over one elementwise function of a column and a row. */
export const outerMaxima = (rows, count) =>
  program([[rows, 1], [5], ...times(count, () => [5])], (column, row, ...weights) => {
    const outer = deep(e.add(column, row), 10);
    return weights.map((weight) => e.max(e.mul(outer, weight), { axis: 1 }));
  });

/** The best assignment for two tables that share `count` binary indices. */
export function bestOfTable(count) {
  const labels = times(count + 1, (at) => at);
  const network = { inputs: [labels, labels.slice(1)], output: [] };
  const shapes = network.inputs.map((own) => own.map(() => 2));
  return program(shapes, (a, b) => Object.values(e.bestAssignment(network, a, b).positions));
}
