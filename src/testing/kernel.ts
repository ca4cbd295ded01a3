/** Checks a kernel against the reference interpreter. */
import { childrenOf, isView, type Node } from '../ir/node.js';
import { checkOptions } from '../ir/options.js';
import { nodesOf, postOrder } from '../ir/program.js';
import { createRandom } from '../ir/random.js';
import { formatShape, rowMajorStrides, sameShape } from '../ir/size.js';
import type { Tensor } from '../ir/tensor.js';
import { type CompileOptions, compile } from '../runtime/compile.js';
import type { Kernel } from '../runtime/kernel.js';
import { interpret } from '../runtime/reference.js';
import { type Case, CHECK_OPTIONS, type CheckOptions, checkAll, type Specs } from './property.js';
import { type Samples, samplesFor, sampleValues } from './samples.js';

type Bound = Pick<CompileOptions, 'params' | 'state'>;

export interface KernelCheckOptions extends CheckOptions, Pick<CompileOptions, 'backend' | 'threads' | 'device'> {
  /** Whether the data holds NaN and infinities. A result need then only be non-finite where the reference's is. */
  nonFinite?: boolean;
  /** Makes the kernel under test, in place of einloom's `compile`. */
  compile?(spec: string, options: Bound): Promise<Pick<Kernel, 'run'> & Partial<Pick<Kernel, 'getState' | 'dispose'>>>;
}

/** The error allowed in a tensor, relative to its largest element. */
const TOLERANCE = { f32: 2e-5, f64: 1e-12 };
const NUDGES = 3;
const EXACT =
  'cast stopGradient neg abs sign floor ceil round relu maximum minimum equal notEqual less lessEqual where'.split(' ');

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
    : node.kind === 'input' || (node.kind === 'contract' && !isView(node));
}

/** How far each result moves when every step errs by the tolerance. A result that cancels is only that accurate. */
function sensitivity(
  { program, dims, seed }: Case,
  samples: Samples,
  expected: readonly Tensor[],
  tolerance: number,
): number[] {
  const random = createRandom(seed);
  // A hash of a disturbed number is another number altogether, which would excuse any error.
  const hashed = new Set(
    postOrder(
      nodesOf(program).filter((node) => node.kind === 'map' && node.op === 'hash'),
      childrenOf,
    ),
  );
  const nudge = (node: Node, data: Float64Array): Float64Array =>
    isRounded(node) && !hashed.has(node) ? data.map((x) => x * (1 + tolerance * (2 * random() - 1))) : data;
  const runs = Array.from({ length: NUDGES }, () => reference(program, samples, dims, nudge));
  return expected.map(({ data }, k) =>
    Math.max(...runs.map((run) => largestFinite(Float64Array.from(data, (x, at) => x - run[k].data[at])))),
  );
}

function mismatch(title: string, found: Tensor | undefined, expected: Tensor, allowed: number): string | undefined {
  if (!found || !sameShape(found.shape, expected.shape) || found.data.length !== expected.data.length) {
    return `${title} should have shape ${formatShape(expected.shape)}, but ${found ? `has ${formatShape(found.shape)}` : 'is missing'}.`;
  }
  const at = expected.data.findIndex((value, k) =>
    Number.isFinite(value) ? !(Math.abs(found.data[k] - value) <= allowed) : Number.isFinite(found.data[k]),
  );
  if (at < 0) return undefined;
  const position = rowMajorStrides(expected.shape).map(
    (stride, k) => Math.floor(at / (stride as number)) % expected.shape[k],
  );
  return `${title} at ${formatShape(position)} is ${found.data[at]}, but the reference gives ${expected.data[at]}.`;
}

async function check(sample: Case, options: KernelCheckOptions): Promise<string | undefined> {
  const { spec, program, dims, seed } = sample;
  const { backend, threads, device, nonFinite } = options;
  const samples = sampleValues(program, {
    seed,
    dims,
    kind: nonFinite ? 'nonFinite' : seed % 4 === 3 ? 'positive' : 'signed',
  });
  const expected = reference(program, samples, dims);
  const bound = { params: samplesFor(program, samples, 'param'), state: samplesFor(program, samples, 'state') };
  const kernel = await (options.compile?.(spec, bound) ?? compile(spec, { ...bound, backend, threads, device }));
  const outputs = await kernel.run(samplesFor(program, samples, 'input'));
  const state = await kernel.getState?.();
  kernel.dispose?.();
  const results = [
    ...program.outputs.map(({ name }) => ({ title: `The output '${name}'`, found: outputs[name] })),
    ...(state ? program.updates : []).map(({ name }) => ({ title: `The state '${name}'`, found: state?.[name] })),
  ];
  const tolerance = TOLERANCE[nodesOf(program).some(({ dtype }) => dtype === 'f32') ? 'f32' : 'f64'];
  const compare = (slack: readonly number[]): string | undefined =>
    results
      .map(({ title, found }, k) =>
        mismatch(title, found, expected[k], tolerance * largestFinite(expected[k].data) + (slack[k] ?? 0)),
      )
      .find(Boolean);
  return compare([]) && compare(sensitivity(sample, samples, expected, tolerance));
}

/**
 * Runs specs on random data, and compares their outputs and new state with the reference back end's. It rejects with
 * an `EinloomError` of code `check` that holds the smallest failing spec.
 */
export async function checkKernel(specs: Specs, options: KernelCheckOptions = {}): Promise<void> {
  checkOptions(options, [...CHECK_OPTIONS, 'backend', 'threads', 'device', 'nonFinite', 'compile'], 'checkKernel');
  return checkAll(specs, (sample) => check(sample, options), options);
}
