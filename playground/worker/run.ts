/** Runs a spec on random data: once for its values, or as the very module of the download, timed and checked. */

import { isStoredType } from '../../src/base/dtype.js';
import { EinloomError } from '../../src/base/errors.js';
import type { StoredTensor, Tensor } from '../../src/base/tensor.js';
import { formatBytes } from '../../src/base/units.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import type { Program } from '../../src/ir/program.js';
import { openDimsOf } from '../../src/ir/size.js';
import { format } from '../../src/ops/format.js';
import { cast } from '../../src/ops/vocabulary.js';
import { compile } from '../../src/runtime/compile.js';
import type { Kernel } from '../../src/runtime/kernel.js';
import type { LoadOptions } from '../../src/runtime/standalone/source.js';
import { comparerFor, type Trial } from '../../src/testing/compare.js';
import { type SampleOptions, samplesFor, sampleValues } from '../../src/testing/samples.js';
import type { BuiltModule, Send, Settings, Values } from '../protocol.js';
import { describeAdapter, timeRuns } from './timing.js';

type Loaded = Kernel & { readonly device?: GPUDevice };
type Load = (bound: { params: Results; state: Results }) => Promise<Loaded>;
type Results = Record<string, Tensor>;

interface FirstRun {
  readonly trial: Trial;
  readonly kernel: Loaded;
  readonly outputs: Results;
  readonly state: Results;
  readonly allFinite: boolean;
}

/** The reference needs several times as much again, and a tab that runs out of memory is lost. */
const MAX_BYTES = 2 ** 29;
/** The most tensors that are printed, of the results and again of the inputs. */
const MAX_PRINTED = 20;

async function loaderOf({ script, code }: BuiltModule): Promise<Load> {
  const address = URL.createObjectURL(new Blob([script.bytes], { type: 'text/javascript' }));
  const { load }: { load(options: LoadOptions): Promise<Loaded> } = await import(address);
  URL.revokeObjectURL(address);
  return (bound) => load({ ...bound, source: code.bytes });
}

async function runOnce(load: Load, program: Program, kind: SampleOptions['kind']): Promise<FirstRun> {
  const open = openDimsOf(program.inputs.flatMap(({ shape }) => shape));
  const seed = 0;
  const dims = new Map(open.map(({ name, hint }) => [name, hint]));
  const samples = sampleValues(program, { seed, dims, kind });
  const params = samplesFor(program, samples, 'param');
  const first = samplesFor(program, samples, 'state');
  const kernel = await load({ params, state: first });
  const outputs = await kernel.run(samplesFor(program, samples, 'input'));
  const state = await kernel.getState();
  const allFinite = [outputs, state].flatMap(Object.values).every(({ data }) => data.every(Number.isFinite));
  return { trial: { program, samples, dims, seed }, kernel, outputs, state, allFinite };
}

async function firstRun(spec: string, load: Load): Promise<FirstRun> {
  const program = parseSpec(spec);
  const outcome = await runOnce(load, program, 'signed');
  if (outcome.allFinite) return outcome;
  // The logarithm of a negative number is NaN on both sides, which would prove little.
  outcome.kernel.dispose();
  return runOnce(load, program, 'positive');
}

const isStored = (tensor: Tensor | StoredTensor): tensor is StoredTensor =>
  'dtype' in tensor && isStoredType(tensor.dtype as StoredTensor['dtype']);

function valuesOf({ trial, outputs, state }: FirstRun): Values {
  const results = [outputs, state].flatMap(Object.entries);
  const given = [...trial.samples];
  const print = (tensors: [string, Tensor | StoredTensor][]): Values['outputs'] =>
    tensors
      .slice(0, MAX_PRINTED)
      .map(([name, tensor]) => ({ name, text: format(isStored(tensor) ? cast(tensor, 'f32') : tensor) }));
  const printed = { outputs: print(results), inputs: print(given) };
  return { ...printed, omitted: results.length + given.length - printed.outputs.length - printed.inputs.length };
}

/** This happens on each edit, so it uses `compile`: an imported module, and its memory, could never be freed. */
export async function valuesFrom(spec: string, { objective }: Settings): Promise<Values> {
  const outcome = await firstRun(spec, (bound) => compile(spec, { ...bound, objective }));
  outcome.kernel.dispose();
  return valuesOf(outcome);
}

export async function run(module: BuiltModule, peakBytes: number, send: Send): Promise<void> {
  if (peakBytes > MAX_BYTES) {
    const figures = `A run needs ${formatBytes(peakBytes)}, and this page allows ${formatBytes(MAX_BYTES)}`;
    throw new EinloomError('memory', `${figures}. Make the dims smaller, or download the module.`);
  }
  const outcome = await firstRun(module.spec, await loaderOf(module));
  send({ kind: 'values', values: valuesOf(outcome) });
  const { trial, kernel, outputs, state, allFinite } = outcome;
  const inputs = samplesFor(trial.program, trial.samples, 'input');
  const out = structuredClone(outputs);
  const adapter = kernel.device && describeAdapter(kernel.device.adapterInfo);
  send({ kind: 'timed', ...(await timeRuns(() => kernel.run(inputs, { out }))), adapter });
  kernel.dispose();
  send({ kind: 'checked', comparison: comparerFor(trial)(outputs, state), allFinite });
}
