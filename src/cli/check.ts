/** `einloom check`: property-tests a spec against the reference back end and finite differences. */
import { Command, Option } from 'commander';
import { native } from '#native';
import { EinloomError } from '../base/errors.js';
import { planCpu } from '../codegen/cpu/plan.js';
import { parseSpec } from '../ir/notation/spec.js';
import { findOrder } from '../plan/search.js';
import { hostMachine } from '../runtime/wasm/features.js';
import { generate } from '../runtime/wasm/jit.js';
import { readText } from './files.js';
import { backendOption, examples, seedOption, threadsOption, wholeNumber } from './options.js';
import { inFile } from './program.js';
import { progressBar } from './progress.js';

interface CheckFlags {
  readonly runs: number;
  readonly seed: number;
  readonly backend: 'wasm' | 'native' | 'webgpu';
  readonly threads: number;
}

async function loadCheckers(): Promise<typeof import('../testing/index.js')> {
  try {
    return await import('../testing/index.js');
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== 'ERR_MODULE_NOT_FOUND') throw cause;
    throw new EinloomError('unsupported', 'Checking needs fast-check. Install it with: npm install -D fast-check', {
      cause,
    });
  }
}

async function checkSpec(path: string, { runs, seed, backend, threads }: CheckFlags): Promise<void> {
  const spec = readText(path);
  const program = inFile(path, () => parseSpec(spec));
  // A spec that cannot be compiled at its own sizes is refused now: the reference could take hours to get that far.
  if (backend === 'wasm') generate(planCpu(program, hostMachine(), (network) => findOrder(network, {})));
  if (backend === 'native') (await native.start(program, findOrder, threads)).dispose();
  const { checkGradient, checkKernel } = await loadCheckers();
  await checkKernel(spec, { runs, seed, backend, threads, onProgress: progressBar('Kernels') });
  console.log(`The ${backend} kernels agree with the reference in ${runs} cases.`);
  await checkGradient(spec, { runs, seed, onProgress: progressBar('Gradients') });
  console.log(`The gradients agree with finite differences in ${runs} cases.`);
}

export const checkCommand = new Command('check')
  .description("test a spec's kernels and gradients against the reference, at its own sizes and at smaller ones")
  .argument('<spec>', 'a .tn file')
  .addOption(new Option('--runs <count>', 'how many cases to try').argParser(wholeNumber(1)).default(30))
  .addOption(seedOption())
  .addOption(backendOption('webgpu'))
  .addOption(threadsOption())
  .addHelpText('after', examples('check layer.tn', 'check layer.tn --backend webgpu --runs 100'))
  .action(checkSpec);
