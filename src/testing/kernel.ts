/** Checks a kernel against the reference interpreter. */
import { native } from '#native';
import { checkOptions } from '../base/options.js';
import { type CompileOptions, checkCompileOptions, compile } from '../runtime/compile.js';
import type { Kernel } from '../runtime/kernel.js';
import { deviceFor } from '../runtime/webgpu/device.js';
import { comparerFor } from './compare.js';
import { CHECK_OPTIONS, type CheckOptions, checkAll, type Specs, type TestCase } from './property.js';
import { samplesFor, sampleValues } from './samples.js';

/** The params, and the first values of the state, that a kernel under test is compiled with. */
export type BoundValues = Pick<CompileOptions, 'params' | 'state'>;

/** The options of `checkKernel`. */
export interface KernelCheckOptions extends CheckOptions, Pick<CompileOptions, 'backend' | 'threads' | 'device'> {
  /** Whether the data holds NaN and infinities. A result need then only be non-finite where the reference's is. */
  nonFinite?: boolean;
  /** Makes the kernel under test, in place of einloom's `compile`. */
  compile?(
    spec: string,
    options: BoundValues,
  ): Promise<Pick<Kernel, 'run'> & Partial<Pick<Kernel, 'getState' | 'dispose'>>>;
}

/** One case in this many has positive data, on which logarithms and roots are defined. */
const POSITIVE_PERIOD = 4;

async function check(testCase: TestCase, options: KernelCheckOptions): Promise<string | undefined> {
  const { spec, program, dims, seed } = testCase;
  const { backend, threads, device, nonFinite } = options;
  const finiteKind = (seed + 1) % POSITIVE_PERIOD === 0 ? 'positive' : 'signed';
  const samples = sampleValues(program, { seed, dims, kind: nonFinite ? 'nonFinite' : finiteKind });
  const compare = comparerFor({ program, samples, dims, seed });
  const bound = { params: samplesFor(program, samples, 'param'), state: samplesFor(program, samples, 'state') };
  const kernel = await (options.compile?.(spec, bound) ?? compile(spec, { ...bound, backend, threads, device }));
  try {
    return compare(await kernel.run(samplesFor(program, samples, 'input')), await kernel.getState?.()).problem;
  } finally {
    kernel.dispose?.();
  }
}

/**
 * Runs specs on random data, and compares their outputs and new state with the reference back end's. It rejects with
 * an `EinloomError` of code `check` that holds the smallest failing spec.
 *
 * @param specs The text of a spec, or an arbitrary of them such as `networks()`.
 * @param options The number of `runs`, their `seed`, and the back end or compiler to test.
 * @example
 * const spec = `dim i = 4, j = 8
 *   input a[i, j], v[j]
 *   output y[i] = relu(a[i, j] * v[j])`;
 * await checkKernel(spec, { runs: 3 });
 */
export async function checkKernel(specs: Specs, options: KernelCheckOptions = {}): Promise<void> {
  checkOptions(options, [...CHECK_OPTIONS, 'backend', 'threads', 'device', 'nonFinite', 'compile'], 'checkKernel');
  // Inside a case, a bad option or a missing GPU or compiler would be reported as a fault of the spec.
  checkCompileOptions({ backend: options.backend, threads: options.threads, device: options.device });
  if (options.backend === 'webgpu' && !options.compile) await deviceFor(options.device);
  if (options.backend === 'native' && !options.compile) native.load();
  return checkAll(specs, (testCase) => check(testCase, options), options);
}
