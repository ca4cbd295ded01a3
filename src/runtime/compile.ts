/** `compile`: from a function or a spec to a program, and from that to a kernel on the chosen back end. */
import { native } from '#native';
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkChoice, checkCount, checkOptions } from '../base/options.js';
import { describeValue, type ReadonlyStoredTensor } from '../base/tensor.js';
import { type CpuPlan, planCpu } from '../codegen/cpu/plan.js';
import { orderDependsOnSizes } from '../codegen/order/cost.js';
import type { Planner } from '../codegen/order/order.js';
import { checkFixedShapes } from '../codegen/schedule/schedule.js';
import { checkTuning, type Tuning } from '../codegen/wgsl/tiles.js';
import { parseSpec } from '../ir/notation/spec.js';
import type { Program } from '../ir/program.js';
import { type Signature, signatureOf } from '../ir/signature.js';
import type { Objective } from '../plan/network.js';
import { findOrder } from '../plan/search.js';
import type { HostExecutable } from './backend.js';
import { checkParams, copyParams, copyState, type Params } from './checks.js';
import { HostKernel, type Kernel } from './kernel.js';
import { ReferenceExecutable } from './reference/executable.js';
import type { Value } from './trace/lift.js';
import { withScales } from './trace/scales.js';
import { type Declarations, type InputType, type TracedFunction, trace } from './trace/trace.js';
import type { Traced } from './trace/traced.js';
import { CpuVariants, GpuVariants } from './variants.js';
import { hostMachine } from './wasm/features.js';
import { instantiateAsync, instantiateSoon } from './wasm/jit.js';
import { MAX_THREADS } from './wasm/pool.js';
import { deviceFor } from './webgpu/device.js';
import type { GpuRunner } from './webgpu/executable.js';
import { instantiateNowOn, instantiateOn } from './webgpu/jit.js';
import { type GpuKernel, WebGpuKernel } from './webgpu/kernel.js';

/** Where a kernel runs. */
export type Backend = 'wasm' | 'native' | 'webgpu' | 'reference';

/** The options of `compile`. */
export interface CompileOptions<
  Input extends string = string,
  Param extends string = string,
  State extends string = string,
> {
  /** The shape of each input of a function. A spec declares its own. */
  inputs?: Record<Input, InputType>;
  /** Tensors that are copied and packed once. Work on them alone is also done once. */
  params?: Record<Param, TensorLike | ReadonlyStoredTensor>;
  /** The first values of the tensors that each run updates. A spec's state that is not given starts at zero. */
  state?: Record<State, TensorLike>;
  /** `wasm` by default. `native` needs Node and a C compiler. `reference` is a slow interpreter that shares nothing with the others, for checking them. */
  backend?: Backend;
  /** For `webgpu`. By default, a device of the first adapter. */
  device?: GPUDevice;
  /** For `webgpu`: the tiles that `autotune` found. */
  tuning?: Tuning;
  /** For `webgpu`: with `f16`, matrix products multiply in half precision if the device can. Sums and tensors stay f32. */
  arithmetic?: 'f32' | 'f16';
  /** The most threads for `wasm` or `native` to use; 1 by default. */
  threads?: number;
  /** What the order of contractions should minimize; `time` by default. */
  objective?: Objective;
}

export function programOf(source: string | TracedFunction, declarations: Declarations): Program {
  if (typeof source === 'function') return trace(source, declarations);
  if (typeof source !== 'string') {
    throw new EinloomError('argument', `compile takes a function or a spec, but was given ${describeValue(source)}.`);
  }
  if (declarations.inputs) throw new EinloomError('argument', 'A spec declares its own inputs. Leave `inputs` out.');
  return parseSpec(source);
}

/** Checks the options that say where a kernel runs. */
export function checkCompileOptions(options: CompileOptions): void {
  checkChoice(options.backend, ['wasm', 'native', 'webgpu', 'reference'], 'backend');
  if ((options.device ?? options.tuning) && options.backend !== 'webgpu') {
    throw new EinloomError('argument', "`device` and `tuning` are for WebGPU, so they need backend: 'webgpu'.");
  }
  checkChoice(options.arithmetic, ['f32', 'f16'], 'arithmetic');
  if (options.arithmetic === 'f16' && options.backend !== 'webgpu')
    throw new EinloomError('argument', "arithmetic: 'f16' is for WebGPU, so it needs backend: 'webgpu'.");
  checkCount(options.threads, 1, 'threads', MAX_THREADS);
}

/** A program with its params checked, and their scales worked in. */
export interface Prepared {
  readonly signature: Signature;
  readonly program: Program;
  readonly params: Params;
  readonly planner: Planner;
}

export function prepare(source: Program, { params: values = {}, objective }: CompileOptions): Prepared {
  checkChoice(objective, ['time', 'flops'], 'objective');
  checkFixedShapes(source);
  const signature = signatureOf(source);
  const params = checkParams(signature.param, values);
  return {
    signature,
    params,
    program: withScales(source, params.scales),
    planner: (network) => findOrder(network, { objective }),
  };
}

async function startWasm({ program, planner, params }: Prepared, threads: number): Promise<HostExecutable> {
  const planFor = (hinted: Program): CpuPlan => planCpu(hinted, hostMachine(), planner, threads);
  const first = await instantiateAsync(planFor(program));
  if (!orderDependsOnSizes(program)) return first;
  const build = (hinted: Program) => instantiateSoon(planFor(hinted));
  return new CpuVariants(first, { program, planner, params: params.data, build });
}

async function startNative({ program, planner, params }: Prepared, threads: number): Promise<HostExecutable> {
  const first = await native.start(program, planner, threads);
  if (!orderDependsOnSizes(program)) return first;
  const build = (hinted: Program) => native.startNow(hinted, planner, threads);
  return new CpuVariants(first, { program, planner, params: params.data, build });
}

async function startWebGpu({ program, planner, params }: Prepared, options: CompileOptions): Promise<GpuRunner> {
  const shaders = { tuning: structuredClone(checkTuning(options.tuning)), arithmetic: options.arithmetic };
  const device = await deviceFor(options.device);
  const first = await instantiateOn(device, program, planner, shaders);
  if (!orderDependsOnSizes(program)) return first;
  const build = (hinted: Program) => instantiateNowOn(device, hinted, planner, shaders);
  return new GpuVariants(first, { program, planner, params: params.data, build });
}

/** For a program that is already IR. It has copied all that it needs by the time that it returns its promise. */
export async function compileProgram(source: Program, options: CompileOptions = {}): Promise<Kernel> {
  const inScope = options.backend ? undefined : native.threadsInScope();
  const { backend = inScope ? 'native' : 'wasm', threads = inScope ?? 1 } = options;
  const given = prepare(source, options);
  const { signature, program } = given;
  if (backend === 'reference') {
    return new HostKernel(signature, new ReferenceExecutable(program), given.params, options.state);
  }
  const params = copyParams(given.params);
  const state = copyState(signature.state, options.state);
  const prepared = { ...given, params };
  if (backend === 'wasm') return new HostKernel(signature, await startWasm(prepared, threads), params, state);
  if (backend === 'native') return new HostKernel(signature, await startNative(prepared, threads), params, state);
  return (await WebGpuKernel.start(signature, await startWebGpu(prepared, options), params, state)) as Kernel;
}

/** What `compile` traces: from a traced value for each input, param and state to the results, all by name. */
export type KernelFunction<Names extends string, Results extends string> = (
  values: Record<NoInfer<Names>, Traced>,
) => Record<Results, Value>;

/**
 * Compiles a spec into one kernel for the GPU.
 *
 * @param spec The text of a program, as in a `.tn` file.
 * @param options `backend: 'webgpu'`, the values of the `params`, and any `device` of your own.
 * @example
 * const spec = `dim i = 2
 *   input x[i]
 *   output y[i] = 2 * x[i]`;
 * const kernel = await compile(spec, { backend: 'webgpu' });
 * (await kernel.run({ x: tensor([1, 2]) })).y; // => [2, 4]
 */
export function compile(
  spec: string,
  options: Omit<CompileOptions, 'inputs'> & { backend: 'webgpu' },
): Promise<GpuKernel>;
/**
 * Compiles a function into one kernel for the GPU.
 *
 * @param fn Is called once, with a traced value for each input, param and state, and returns its results by name. A
 *   result that has the name of a state is that state's next value.
 * @param options `backend: 'webgpu'`, the shapes of the `inputs`, the values of the `params`, and any `device` of your
 *   own.
 * @example
 * const kernel = await compile(({ x }) => ({ y: relu(x) }), { inputs: { x: [2] }, backend: 'webgpu' });
 * (await kernel.run({ x: tensor([-1, 2]) })).y; // => [0, 2]
 */
export function compile<
  Results extends string,
  Input extends string = never,
  Param extends string = never,
  State extends string = never,
>(
  fn: KernelFunction<Input | Param | State, Results>,
  options: CompileOptions<Input, Param, State> & { backend: 'webgpu' },
): Promise<GpuKernel<Input, Exclude<Results, State>, Param, State>>;
/**
 * Compiles a spec into one kernel, which can then run many times.
 *
 * @param spec The text of a program, as in a `.tn` file.
 * @param options The values of the `params`, and the back end.
 * @example
 * const spec = `dim i = 2
 *   input x[i]
 *   param w[i]
 *   output y[] = x[i] * w[i]`;
 * const kernel = await compile(spec, { params: { w: tensor([1, 10]) } });
 * kernel.runSync({ x: tensor([3, 4]) }).y; // => 43
 */
export function compile(spec: string, options?: Omit<CompileOptions, 'inputs'>): Promise<Kernel>;
/**
 * Compiles a function of ops into one fused kernel, which can then run many times.
 *
 * @param fn Is called once, with a traced value for each input, param and state, and returns its results by name. A
 *   result that has the name of a state is that state's next value.
 * @param options The shapes of the `inputs`, the values of the `params` and the `state`, and the back end.
 * @example
 * const kernel = await compile(({ x, w }) => ({ y: relu(matmul(x, w)) }), {
 *   inputs: { x: [dim('batch', 8), 2] },
 *   params: { w: tensor([[1, -1], [1, -1]]) },
 * });
 * kernel.runSync({ x: tensor([[3, 4]]) }).y; // => [[7, 0]]
 */
export function compile<
  Results extends string,
  Input extends string = never,
  Param extends string = never,
  State extends string = never,
>(
  fn: KernelFunction<Input | Param | State, Results>,
  options: CompileOptions<Input, Param, State>,
): Promise<Kernel<Input, Exclude<Results, State>, Param, State>>;
export async function compile(
  source: string | TracedFunction,
  options: CompileOptions = {},
): Promise<Kernel | GpuKernel> {
  checkOptions(
    options,
    ['inputs', 'params', 'state', 'backend', 'device', 'tuning', 'arithmetic', 'threads', 'objective'],
    'compile',
  );
  checkCompileOptions(options);
  return compileProgram(programOf(source, options), options);
}
