import { checkFixedShapes } from '../codegen/schedule.js';
import { planWasm } from '../codegen/wasm/generate.js';
import { EinloomError } from '../ir/errors.js';
import { parseSpec } from '../ir/notation/spec.js';
import { checkChoice, checkCount, checkOptions } from '../ir/options.js';
import type { Program } from '../ir/program.js';
import { signatureOf } from '../ir/signature.js';
import { describeValue, type StoredTensor, type Tensor } from '../ir/tensor.js';
import type { Objective } from '../plan/network.js';
import { findOrder } from '../plan/search.js';
import { checkParams } from './checks.js';
import { HostKernel, type Kernel } from './kernel.js';
import type { Value } from './lift.js';
import { ReferenceExecutable } from './reference/executable.js';
import { withScales } from './scales.js';
import { type Declarations, type InputType, type TracedFunction, trace } from './trace.js';
import type { Traced } from './traced.js';
import { hostEngine } from './wasm/features.js';
import { instantiate, instantiateThreaded } from './wasm/jit.js';
import { MAX_THREADS } from './wasm/pool.js';

export type Backend = 'wasm' | 'webgpu' | 'reference';

export interface CompileOptions<
  Input extends string = string,
  Param extends string = string,
  State extends string = string,
> {
  /** The shape of each input of a function. A spec declares its own. */
  inputs?: Record<Input, InputType>;
  /** Tensors that are copied and packed once. Work on them alone is also done once. */
  params?: Record<Param, Tensor | StoredTensor>;
  /** The first values of the tensors that each run updates. A spec's state that is not given starts at zero. */
  state?: Record<State, Tensor>;
  /** `wasm` by default. `reference` is a slow interpreter that shares nothing with the others, for checking them. */
  backend?: Backend;
  /** For `webgpu`. By default, a device of the first adapter. */
  device?: GPUDevice;
  /** The most threads for `wasm` to use; 1 by default. */
  threads?: number;
  /** What the order of contractions should minimise; `time` by default. */
  objective?: Objective;
}

const OPTIONS = ['inputs', 'params', 'state', 'backend', 'device', 'threads', 'objective'];

function programOf(source: string | TracedFunction, declarations: Declarations): Program {
  if (typeof source === 'function') return trace(source, declarations);
  if (typeof source !== 'string') {
    throw new EinloomError('argument', `compile takes a function or a spec, but was given ${describeValue(source)}.`);
  }
  if (declarations.inputs) throw new EinloomError('argument', 'A spec declares its own inputs. Leave `inputs` out.');
  return parseSpec(source);
}

/** For a program that is already IR, and options that have been checked. */
export async function compileProgram(source: Program, options: CompileOptions = {}): Promise<Kernel> {
  const { backend = 'wasm', threads = 1, objective, state } = options;
  checkFixedShapes(source);
  const signature = signatureOf(source);
  const params = checkParams(signature.param, options.params ?? {});
  const program = withScales(source, params.scales);
  if (backend === 'reference') return new HostKernel(signature, new ReferenceExecutable(program), params, state);
  const plan = planWasm(program, hostEngine(), (network) => findOrder(network, { objective }), threads);
  return new HostKernel(signature, threads > 1 ? await instantiateThreaded(plan) : instantiate(plan), params, state);
}

/** Compiles a spec into one kernel. */
export function compile(spec: string, options?: Omit<CompileOptions, 'inputs'>): Promise<Kernel>;
/**
 * Compiles a function into one kernel. The function is called once, with a traced value for each input, param and
 * state, and returns its results by name. A result that has the name of a state is that state's next value.
 */
export function compile<
  Results extends string,
  Input extends string = never,
  Param extends string = never,
  State extends string = never,
>(
  fn: (values: Record<NoInfer<Input | Param | State>, Traced>) => Record<Results, Value>,
  options: CompileOptions<Input, Param, State>,
): Promise<Kernel<Input, Exclude<Results, State>, Param, State>>;
export async function compile(source: string | TracedFunction, options: CompileOptions = {}): Promise<Kernel> {
  checkOptions(options, OPTIONS, 'compile');
  checkChoice(options.backend, ['wasm', 'webgpu', 'reference'], 'backend');
  checkChoice(options.objective, ['time', 'flops'], 'objective');
  checkCount(options.threads, 1, 'threads', MAX_THREADS);
  return compileProgram(programOf(source, options), options);
}
