/** `einloom run`: runs a spec or an ONNX model once, on tensors from files. */
import { Command } from 'commander';
import { EinloomError } from '../base/errors.js';
import type { Tensor } from '../base/tensor.js';
import { formatTable } from '../base/units.js';
import { writeNpy } from '../io/npy.js';
import type { Role } from '../ir/node.js';
import type { Program } from '../ir/program.js';
import { type Port, type Signature, signatureOf } from '../ir/signature.js';
import { evaluate, formatShape, openDimsOf } from '../ir/size.js';
import { withFixedInputs } from '../onnx/import/fixed-inputs.js';
import { importOnnx, inputsOfOnnx } from '../onnx/import/import.js';
import type { Objective } from '../plan/network.js';
import { type Backend, compileProgram } from '../runtime/compile.js';
import { type Samples, samplesFor, sampleValues } from '../testing/samples.js';
import { checkTargets, writeFiles } from './files.js';
import { readOnnxFile } from './onnx.js';
import {
  backendOption,
  dimOption,
  examples,
  fixOption,
  objectiveOption,
  seedOption,
  threadsOption,
} from './options.js';
import { checkSourceOptions, isOnnx, isSavedModel, readProgram, type SourceOptions } from './program.js';
import { type GivenTensor, readGiven } from './tensors.js';

interface RunFlags extends SourceOptions {
  readonly out: string;
  readonly random?: boolean;
  readonly seed: number;
  readonly backend: Backend;
  readonly threads: number;
  readonly objective: Objective;
}

/** The open dimensions that the given inputs show directly, for the random ones to agree with. */
function knownDims(inputs: readonly Port[], given: ReadonlyMap<string, GivenTensor>): Map<string, number> {
  const dims = new Map<string, number>();
  for (const { name, shape } of inputs) {
    for (const [axis, size] of shape.entries()) {
      const found = given.get(name)?.tensor.shape[axis];
      const [dim, other] = openDimsOf([size]);
      if (found === undefined || !dim || other) continue;
      // A size is linear in its one open dimension, so two values tell its offset and its step.
      const [at0, at1] = [0, 1].map((value) => evaluate(size, new Map([[dim.name, value]])));
      if (found >= at0 && (found - at0) % (at1 - at0) === 0) dims.set(dim.name, (found - at0) / (at1 - at0));
    }
  }
  return dims;
}

function valuesFor(program: Program, given: ReadonlyMap<string, GivenTensor>, { random, seed }: RunFlags): Samples {
  const signature = signatureOf(program);
  const missing = [...signature.input, ...signature.param].find(({ name }) => !given.has(name));
  if (missing && !random) {
    const remedy = `Pass ${missing.name}=FILE.npy, or --random`;
    throw new EinloomError(
      'name',
      `'${missing.name}', of shape ${formatShape(missing.shape)}, was not given. ${remedy}.`,
    );
  }
  const values = missing ? sampleValues(program, { seed, dims: knownDims(signature.input, given) }) : new Map();
  for (const { name } of signature.state) values.delete(name);
  for (const [name, { tensor }] of given) values.set(name, tensor);
  return values;
}

/** The file of each output, and then of each state. A state that shares an output's name is NAME.state.npy. */
function fileNames({ output, state }: Signature): string[] {
  const outputs = output.map(({ name }) => name);
  const states = state.map(({ name }) => (outputs.includes(name) ? `${name}.state` : name));
  return [...outputs, ...states].map((name) => `${name}.npy`);
}

/** Each output, and then each new state. */
async function runOnce(
  program: Program,
  values: Samples,
  { backend, threads, objective }: RunFlags,
): Promise<Tensor[]> {
  const of = (role: Role): Record<string, Tensor> => samplesFor(program, values, role);
  const kernel = await compileProgram(program, {
    params: of('param'),
    state: of('state'),
    backend,
    threads,
    objective,
  });
  try {
    const outputs = await kernel.run(of('input'));
    const next = await kernel.getState();
    const { output, state } = signatureOf(program);
    return [...output.map(({ name }) => outputs[name]), ...state.map(({ name }) => next[name])];
  } finally {
    kernel.dispose();
  }
}

/** A program with the tensors that were given for it. */
interface RunInputs {
  readonly program: Program;
  readonly given: ReadonlyMap<string, GivenTensor>;
  /** The files that the program and the tensors came from. */
  readonly paths: readonly string[];
  /** The names of the files for its results. */
  readonly names: readonly string[];
}

function readSpecRun(path: string, args: readonly string[]): RunInputs {
  if (isSavedModel(path))
    throw new EinloomError(
      'argument',
      `run takes a spec or an ONNX model first, not ${path}. To run a saved model, compile it.`,
    );
  const program = readProgram(path);
  const signature = signatureOf(program);
  const { given, opened } = readGiven(args, [...signature.input, ...signature.param, ...signature.state]);
  return { program, given, paths: [path, ...opened], names: fileNames(signature) };
}

/** The inputs fix the symbolic sizes, so even a model that cannot leave them open runs. */
function readOnnxRun(path: string, args: readonly string[], { dim = new Map(), fix }: RunFlags): RunInputs {
  const { proto: whole, paths } = readOnnxFile(path);
  const proto = withFixedInputs(whole, fix);
  const inputs = [...inputsOfOnnx(proto, { name: path, dims: dim }).keys()];
  const { given, opened } = readGiven(args, inputs);
  const { model } = importOnnx(proto, { name: path, dims: new Map([...knownDims(inputs, given), ...dim]) });
  const { program, params } = model.inference({ batchSize: given.get(inputs[0]?.name)?.tensor.shape[0] || undefined });
  for (const [name, tensor] of Object.entries(params)) given.set(name, { path, tensor });
  // Exporters make names such as /fc/Gemm_output_0 and Identity:0.
  const names = model.outputs.map((name) => `${name.replace(/[/\\:*?"<>|\p{Cc}]/gu, '_')}.npy`);
  return { program, given, paths: [...paths, ...opened], names };
}

async function runSpec(path: string, args: string[], options: RunFlags): Promise<void> {
  checkSourceOptions(path, options);
  const {
    program,
    given,
    paths: sources,
    names,
  } = isOnnx(path) ? readOnnxRun(path, args, options) : readSpecRun(path, args);
  checkTargets(options.out, names, sources);
  const results = await runOnce(program, valuesFor(program, given, options), options);
  const paths = writeFiles(options.out, new Map(results.map((tensor, at) => [names[at], writeNpy(tensor)])), sources);
  console.log(formatTable(results.map(({ shape }, at) => [paths[at], formatShape(shape)])));
}

export const runCommand = new Command('run')
  .description('run a spec once, and write each output and each new state as NAME.npy')
  .argument('<spec>', 'a .tn file, or an .onnx model')
  .argument(
    '[tensors...]',
    "inputs, params and state, from .npy, .npz, safetensors, or a checkpoint's index or folder: NAME=FILE, or FILE to match by name",
  )
  .requiredOption('--out <folder>', 'where to write the results')
  .option('--random', 'fill the inputs and params that are not given with random numbers')
  .addOption(seedOption())
  .addOption(backendOption('webgpu', 'reference'))
  .addOption(threadsOption())
  .addOption(objectiveOption())
  .addOption(dimOption())
  .addOption(fixOption())
  .addHelpText(
    'after',
    examples(
      'run layer.tn x=x.npy w=w.npy --out results',
      'run layer.tn x=batch.npy weights.safetensors --out results',
      'run layer.tn x=batch.npy model.safetensors.index.json --out results',
      'run layer.tn --random --out results',
      'run model.onnx input=images.npy --out results',
    ),
  )
  .action(runSpec);
