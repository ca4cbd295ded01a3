/** Inputs for the benchmarks. They do not come from einloom, so that the peers can be run without it. */
import { readFileSync } from 'node:fs';

/** `path` is the order with the fewest operations, as in `numpy.einsum_path`; `constant` lists operands bound once. */
export const WORKLOADS = JSON.parse(readFileSync(new URL('workloads.json', import.meta.url), 'utf8'));

export const product = (numbers) => numbers.reduce((total, number) => total * number, 1);

export const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value)]));

/** Numbers in [0, 1) from a linear congruential generator, seeded with a string. */
export function seededRandom(seed) {
  let state = [...seed].reduce((hash, character) => Math.imul(hash ^ character.charCodeAt(0), 0x9e3779b1), 1);
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return state / 2 ** 32;
  };
}

export function randomOperands({ name, shapes, dtype }) {
  const random = seededRandom(name);
  const Type = dtype === 'f64' ? Float64Array : Float32Array;
  return shapes.map((shape) => ({ data: new Type(product(shape)).map(() => 2 * random() - 1), shape }));
}

/** The labels of each operand and of the result, and the size of each label. */
export function parseWorkload({ expr, shapes }) {
  const [left, right] = expr.split('->');
  const terms = left.split(',').map((term) => [...term]);
  const sizes = Object.fromEntries(terms.flatMap((term, at) => term.map((label, axis) => [label, shapes[at][axis]])));
  return { terms, output: [...right], sizes };
}

/** A job's ONNX graph, which it may make only when asked. */
export const graphOf = ({ graph }) => (typeof graph === 'function' ? graph() : graph);
