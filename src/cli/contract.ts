/** `einloom contract`: plans a tensor network, and contracts it here or on the workers of a queue. */
import { rmSync } from 'node:fs';
import { Command, Option } from 'commander';
import { EinloomError } from '../base/errors.js';
import { isComplexTensor, type Tensor } from '../base/tensor.js';
import { formatCount } from '../base/units.js';
import { writeContractionCheckpoint } from '../io/contraction-checkpoint.js';
import { writeNpy } from '../io/npy.js';
import { SEMIRING_NAMES } from '../ir/semiring.js';
import { formatShape } from '../ir/size.js';
import { type Plan, type PlanOptions, plan } from '../ops/plan.js';
import { bare, type ScaledTensor, withLogScale } from '../runtime/rescale.js';
import type { ContractionJob } from '../runtime/slices/contraction.js';
import type { Connection } from '../runtime/slices/queue/connection.js';
import { queueSource } from '../runtime/slices/queue/coordinator.js';
import { localSource, operandDigest, type ResumableOptions, runResumably } from '../runtime/slices/resumable.js';
import { restore } from '../runtime/slices/saved.js';
import { openPool } from './batch-pool.js';
import { checkMemory, formatPlan, planAsJson, readCheckpoint, readPlan } from './contract-plan.js';
import { checkWritable, isSamePath, writePaths } from './files.js';
import { declaredShapes, type NetworkFile, type Operands, readNetwork, readOperands } from './network.js';
import {
  backendOption,
  byteCount,
  duration,
  examples,
  objectiveOption,
  refuse,
  seedOption,
  threadsOption,
  wholeNumber,
} from './options.js';
import { notify, timedProgress } from './progress.js';
import { interruptible } from './signals.js';
import { connect } from './worker.js';

interface ContractFlags extends Omit<PlanOptions, 'timeBudgetMs'> {
  /** In milliseconds. */
  readonly timeBudget?: number;
  readonly out?: string;
  readonly plan?: string;
  readonly checkpoint?: string;
  readonly queue?: string;
  readonly json?: boolean;
}

/** What a run may use without `--memory-limit`. It is well within WebAssembly's 4 GiB. */
const DEFAULT_MEMORY_LIMIT = 2 ** 31;

function jobOf(
  { expression }: NetworkFile,
  shapes: ContractionJob['shapes'],
  { dtype = 'f32', rescale, semiring }: ContractFlags,
): ContractionJob {
  return { expression, shapes, dtype, rescale, semiring };
}

function choosePlan(job: ContractionJob, options: ContractFlags, defaultLimit?: number): Plan {
  const { objective, seed, iterations, timeBudget, memoryLimit = defaultLimit } = options;
  if (options.plan === undefined) {
    if (timeBudget) notify(`Planning for up to ${timeBudget / 1000} s.`);
    const { expression, shapes, ...kind } = job;
    return plan(expression, shapes, { ...kind, objective, seed, iterations, timeBudgetMs: timeBudget, memoryLimit });
  }
  const saved = readPlan(options.plan, job);
  checkMemory(saved, options.plan, options.memoryLimit);
  return saved;
}

function planOnly(network: NetworkFile, inputs: readonly string[], options: ContractFlags): void {
  const { out, json } = options;
  for (const name of ['checkpoint', 'queue'] as const)
    if (options[name] !== undefined) refuse(`--${name} is for a run, which needs a file of tensors after the network.`);
  if (out !== undefined && /\.np[yz]$/i.test(out))
    refuse(`Without tensors there is only a plan to write, which is JSON, but --out is ${out}.`);
  if (out !== undefined) checkWritable(out, inputs);
  const chosen = choosePlan(jobOf(network, declaredShapes(network), options), options);
  const text = JSON.stringify(planAsJson(chosen));
  if (out !== undefined) writePaths(new Map([[out, Buffer.from(`${text}\n`)]]), inputs);
  console.log(json ? text : formatPlan(chosen) + (out === undefined ? '' : `\nWrote ${out}.`));
}

/** The file of the result, and with `--rescale` that of its `logScale`. All that a run writes is checked first. */
function checkedTargets({ out, rescale, checkpoint }: ContractFlags, inputs: readonly string[]): string[] {
  if (out === undefined) return refuse('Name a file for the result, as in --out result.npy.');
  if (/\.(npz|json|safetensors)$/i.test(out)) refuse(`The result is an .npy file, but --out is ${out}.`);
  const targets = rescale ? [out, `${out.replace(/\.npy$/i, '')}.logScale.npy`] : [out];
  for (const path of targets) checkWritable(path, inputs);
  if (checkpoint === undefined) return targets;
  checkWritable(checkpoint, inputs);
  if (targets.some((path) => isSamePath(path, checkpoint))) refuse(`--out and --checkpoint both name ${checkpoint}.`);
  return targets;
}

/** The plan of the checkpoint if there is one, and otherwise a new one; and how to go on from there and to save. */
async function startOrResume(
  job: ContractionJob,
  { operands, paths }: Operands,
  options: ContractFlags,
): Promise<{ chosen: Plan } & ResumableOptions> {
  const path = options.checkpoint;
  if (path === undefined) return { chosen: choosePlan(job, options, DEFAULT_MEMORY_LIMIT) };
  const digest = await operandDigest(operands);
  const earlier = await readCheckpoint(path, job, digest);
  const chosen = earlier ? plan(earlier.plan) : choosePlan(job, options, DEFAULT_MEMORY_LIMIT);
  if (earlier) {
    checkMemory(chosen, path, options.memoryLimit);
    notify(
      `Resuming from ${path} with its plan, after ${formatCount(earlier.state.slices)} of ${formatCount(chosen.slices)} slices.`,
    );
  }
  const saved = chosen.toJSON();
  const save: ResumableOptions['save'] = async (state) => {
    const contents = await writeContractionCheckpoint({ plan: saved, operands: digest, state });
    writePaths(new Map([[path, contents]]), paths);
  };
  return { chosen, from: earlier?.state, save };
}

function compute(
  { chosen, from, save }: { chosen: Plan } & ResumableOptions,
  { operands }: Operands,
  { backend, threads }: ContractFlags,
  connection?: Connection,
): Promise<ScaledTensor> {
  if (!Number.isSafeInteger(chosen.slices))
    throw new EinloomError(
      'limit',
      `The plan has ${formatCount(chosen.slices)} slices, which no run could finish. Give it more memory, or more time to plan.`,
    );
  const assignment = { plan: chosen.toJSON(), operands, backend, threads };
  const contraction = restore(assignment.plan);
  if (connection && chosen.slices === 1)
    notify('The plan has one slice, so one worker does it all. A lower --memory-limit gives more.');
  const source = connection ? queueSource(connection, contraction, assignment) : localSource(openPool(assignment));
  return interruptible((signal) =>
    runResumably(contraction, source, { from, save, signal, onProgress: timedProgress('slices') }),
  );
}

/** The value of a scalar, and the shape of anything else. */
function describeResult(result: Tensor): string {
  if (result.shape.length > 0) return `shape ${formatShape(result.shape)}`;
  const [real, imaginary] = result.data;
  return isComplexTensor(result) ? `(${real} ${imaginary < 0 ? '-' : '+'} ${Math.abs(imaginary)}i)` : String(real);
}

function writeResult(
  scaled: ScaledTensor,
  chosen: Plan,
  targets: readonly string[],
  { paths }: Operands,
  options: ContractFlags,
): void {
  const result = bare(scaled);
  const logScale = options.rescale ? withLogScale(scaled).logScale : undefined;
  const tensors = logScale === undefined ? [result] : [result, { data: Float64Array.of(logScale), shape: [] }];
  writePaths(new Map(tensors.map((tensor, at) => [targets[at], writeNpy(tensor)])), paths);
  const scale = logScale === undefined ? '' : `, times exp(${logScale})`;
  const report = { ...planAsJson(chosen), out: targets[0], shape: result.shape, logScale };
  console.log(
    options.json ? JSON.stringify(report) : `Wrote ${targets.join(' and ')}: ${describeResult(result)}${scale}.`,
  );
}

/** Overflow and underflow raise no error, so they are pointed out. In a semiring, 0 and infinities are ordinary. */
function warnOfRange({ data }: Tensor, { rescale, semiring }: ContractFlags): void {
  if (rescale || semiring || data.length === 0) return;
  if (!data.every(Number.isFinite))
    notify('The result is not finite. If the tensors are, it has overflowed, which --rescale prevents.');
  else if (data.every((value) => value === 0))
    notify('The result is zero. If it has underflowed, --rescale prevents that.');
}

async function contract(networkPath: string, tensorsPath: string | undefined, options: ContractFlags): Promise<void> {
  const network = readNetwork(networkPath);
  const inputs = options.plan === undefined ? [networkPath] : [networkPath, options.plan];
  if (tensorsPath === undefined) return planOnly(network, inputs, options);

  const read = readOperands(tensorsPath, network, options.dtype);
  const given = { ...read, paths: [...inputs, ...read.paths] };
  const targets = checkedTargets(options, given.paths);
  const job = jobOf(
    network,
    given.operands.map(({ shape }) => shape),
    { ...options, dtype: given.dtype },
  );
  // Before a long search, so that a wrong address shows at once.
  const connection = options.queue === undefined ? undefined : await connect(options.queue);
  try {
    const start = await startOrResume(job, given, options);
    notify(formatPlan(start.chosen));
    const result = await compute(start, given, options, connection);
    writeResult(result, start.chosen, targets, given, options);
    warnOfRange(result, options);
  } finally {
    connection?.close();
  }
  if (options.checkpoint !== undefined) rmSync(options.checkpoint, { force: true });
}

const SEARCH_OPTIONS = ['timeBudget', 'iterations', 'seed', 'objective'];

export const contractCommand = new Command('contract')
  .description('plan a tensor network and contract it, resumably and on many machines')
  .argument('<network>', 'JSON with "inputs" and "output" as lists of labels, and optionally "size_dict"')
  .argument('[tensors]', 'the .npz file of numpy.savez(file, *arrays); without it, the network is only planned')
  .option('--out <file>', 'the .npy file for the result; without tensors, the JSON file for the plan')
  .option(
    '--memory-limit <bytes>',
    'the most memory for one slice, such as 4e9 or 512MiB; 2GiB for a run by default',
    byteCount,
  )
  .option('--time-budget <time>', 'how long to search for a plan: seconds, or such as 500ms, 5m or 1h', duration)
  .option('--iterations <count>', 'the effort of the search, which with --seed fixes the plan', wholeNumber(0))
  .addOption(seedOption())
  .addOption(objectiveOption())
  .addOption(
    new Option('--plan <file>', 'use a plan that was written earlier, without searching').conflicts(SEARCH_OPTIONS),
  )
  .addOption(
    new Option('--dtype <type>', "the type to compute in; by default the tensors', or else f32").choices([
      'f32',
      'f64',
      'c64',
      'c128',
    ]),
  )
  .addOption(new Option('--semiring <name>', 'the operations to use in place of + and x').choices(SEMIRING_NAMES))
  .option('--rescale', 'keep the numbers in range; the value is the result times exp of RESULT.logScale.npy')
  .addOption(backendOption())
  .addOption(threadsOption())
  .option('--checkpoint <file>', 'save the progress there, and resume from it if it exists')
  .option('--queue <url>', 'let `einloom worker` processes compute the slices, through redis://HOST:PORT')
  .option('--json', 'print JSON, for scripts')
  .addHelpText(
    'after',
    examples(
      'contract network.json tensors.npz --out result.npy',
      'contract network.json --memory-limit 4e9 --time-budget 60 --out plan.json',
      'contract network.json tensors.npz --plan plan.json --checkpoint run.checkpoint --out result.npy',
      'contract network.json tensors.npz --memory-limit 1GiB --queue redis://localhost:6379 --out result.npy',
    ),
  )
  .action(contract);
