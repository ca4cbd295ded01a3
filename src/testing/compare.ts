/**
 * Compares the results of one run with the reference interpreter's. A result passes when it is within a tolerance of
 * the reference. One that is not gets a second chance: the reference runs again with a random error of that size in each
 * step, and the result may differ by as much as those runs do.
 */

import { arrayLength, realTypeOf } from '../base/dtype.js';
import { createRandom } from '../base/random.js';
import { isComplexTensor, type Tensor, typeOfTensor } from '../base/tensor.js';
import { digitsOf } from '../decompose/positions.js';
import { childrenOf, isView, type Node } from '../ir/node.js';
import { allNodesOf, type Program, postOrder } from '../ir/program.js';
import { formatShape, sameShape } from '../ir/size.js';
import type { Dims } from '../runtime/backend.js';
import { interpret } from '../runtime/reference/interpret.js';
import type { Samples } from './samples.js';

/** A program with the values that it was run on. */
export interface Trial {
  readonly program: Program;
  readonly samples: Samples;
  readonly dims: Dims;
  readonly seed: number;
}

export interface Comparison {
  /** What is wrong, if anything is. */
  readonly problem?: string;
  /** The largest difference in any result, relative to that result's largest element. */
  readonly error: number;
}

/** The error allowed in a tensor, relative to its largest element. */
const TOLERANCE = { f32: 2e-5, f64: 1e-12 };
const PERTURBED_RUNS = 3;
/** The elementwise operations that do not round. */
const EXACT =
  'cast stopGradient withGradient withCotangent binade neg abs sign floor ceil round relu maximum minimum equal notEqual less lessEqual where real imag conj complex'.split(
    ' ',
  );

function reference(...args: Parameters<typeof interpret>): Tensor[] {
  const { outputs, updates } = interpret(...args);
  return [...outputs, ...updates];
}

function largestFinite(values: ArrayLike<number>): number {
  let largest = 0;
  for (let at = 0; at < values.length; at++)
    if (Number.isFinite(values[at])) largest = Math.max(largest, Math.abs(values[at]));
  return largest;
}

/** Whether a node's values carry an error of their own. Those that only select must stay equal to what they select. */
function isRounded(node: Node): boolean {
  if (node.dtype === 'i32') return false;
  return node.kind === 'map'
    ? !EXACT.includes(node.op)
    : node.kind === 'input' || node.kind === 'semiring' || (node.kind === 'contract' && !isView(node));
}

/** How far each result moves when every step errs by the tolerance. A result that cancels is only that accurate. */
function sensitivity(
  { program, samples, dims, seed }: Trial,
  expected: readonly Tensor[],
  tolerance: number,
): number[] {
  const random = createRandom(seed);
  // A hash of a disturbed number is another number altogether, which would excuse any error.
  const hashed = new Set(
    postOrder(
      allNodesOf(program).filter((node) => node.kind === 'map' && node.op === 'hash'),
      childrenOf,
    ),
  );
  const perturb = (node: Node, data: Float64Array): Float64Array =>
    isRounded(node) && !hashed.has(node) ? data.map((x) => x * (1 + tolerance * (2 * random() - 1))) : data;
  const runs = Array.from({ length: PERTURBED_RUNS }, () => reference(program, samples, dims, perturb));
  return expected.map(({ data }, k) =>
    Math.max(...runs.map((run) => largestFinite(Float64Array.from(data, (x, at) => x - run[k].data[at])))),
  );
}

/** Describes the first element that differs by more than `allowed`, if any does. */
function mismatch(title: string, found: Tensor | undefined, expected: Tensor, allowed: number): string | undefined {
  if (!found || !sameShape(found.shape, expected.shape) || found.data.length !== expected.data.length) {
    return `${title} should have shape ${formatShape(expected.shape)}, but ${found ? `has ${formatShape(found.shape)}` : 'is missing'}.`;
  }
  if (isComplexTensor(found) !== isComplexTensor(expected)) {
    return `${title} should be ${typeOfTensor(expected)}, but is ${typeOfTensor(found)}.`;
  }
  // A complex number is not finite if either part is not. Which of them that is depends on the formula.
  const width = arrayLength(typeOfTensor(expected), 1);
  const partsAt = ({ data }: Tensor, k: number): number[] => [
    ...data.subarray(k - (k % width), k - (k % width) + width),
  ];
  const isFiniteAt = (tensor: Tensor, k: number): boolean => partsAt(tensor, k).every(Number.isFinite);
  const at = expected.data.findIndex(
    (value, k) => !(Math.abs(found.data[k] - value) <= allowed) && (isFiniteAt(expected, k) || isFiniteAt(found, k)),
  );
  if (at < 0) return undefined;
  const position = digitsOf(Math.floor(at / width), expected.shape);
  const textOf = (tensor: Tensor): string =>
    width === 1 ? `${tensor.data[at]}` : `complex(${partsAt(tensor, at).join(', ')})`;
  return `${title} at ${formatShape(position)} is ${textOf(found)}, but the reference gives ${textOf(expected)}.`;
}

function relativeError(found: Tensor | undefined, { data }: Tensor): number {
  const difference = largestFinite(Float64Array.from(data, (x, at) => x - (found?.data[at] ?? 0)));
  return difference && difference / largestFinite(data);
}

type NamedTensors = Record<string, Tensor>;

function compareWith(
  expected: readonly Tensor[],
  trial: Trial,
  outputs: NamedTensors,
  state?: NamedTensors,
): Comparison {
  const { program } = trial;
  const results = [
    ...program.outputs.map(({ name }) => ({ title: `The output '${name}'`, found: outputs[name] })),
    ...(state ? program.updates : []).map(({ name }) => ({ title: `The state '${name}'`, found: state?.[name] })),
  ];
  const tolerance = TOLERANCE[allNodesOf(program).some(({ dtype }) => realTypeOf(dtype) === 'f32') ? 'f32' : 'f64'];
  const compare = (slack: readonly number[]): string | undefined =>
    results
      .map(({ title, found }, k) =>
        mismatch(title, found, expected[k], tolerance * largestFinite(expected[k].data) + (slack[k] ?? 0)),
      )
      .find(Boolean);
  return {
    problem: compare([]) && compare(sensitivity(trial, expected, tolerance)),
    error: Math.max(0, ...results.map(({ found }, k) => relativeError(found, expected[k]))),
  };
}

/** Runs the reference now, and gives a function that judges a kernel's outputs, and its new state if that is given. */
export function comparerFor(trial: Trial): (outputs: NamedTensors, state?: NamedTensors) => Comparison {
  const expected = reference(trial.program, trial.samples, trial.dims);
  return (outputs, state) => compareWith(expected, trial, outputs, state);
}
