/** The compiled kernel that users hold. It checks all that it is given, and leaves the work to a back end. */

import type { DType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import type { Pixels, TensorLike } from '../base/foreign.js';
import { checkOptions } from '../base/options.js';
import { allocate, type ReadonlyStoredTensor, type Tensor, tensorOf } from '../base/tensor.js';
import type { Port, Signature } from '../ir/signature.js';
import type { Executable, HostExecutable, ThreadUse } from './backend.js';
import {
  checkData,
  checkParams,
  checkScales,
  checkShapes,
  checkState,
  checkValue,
  type NamedValues,
  NO_DIMS,
  type Params,
  pick,
  shapeAt,
} from './checks.js';

/** The options of a kernel's `run` and `runSync`. */
export interface RunOptions<Output extends string = string> {
  /** Tensors to fill, in place of new ones. */
  out?: Partial<Record<Output, TensorLike>>;
}

/** What `using` needs. It is empty in a project whose `lib` has no `Symbol.dispose`, which therefore still compiles. */
export type Releasable = Record<
  SymbolConstructor extends { readonly dispose: infer Key extends symbol } ? Key : never,
  () => void
>;

/** Where the engine has no such symbol, compilers of `using` look for this one. */
const DISPOSE: typeof Symbol.dispose = Symbol.dispose ?? Symbol.for('Symbol.dispose');

/** A compiled program. The type parameters are the names of its inputs, outputs, params and state. */
export interface Kernel<
  Input extends string = string,
  Output extends string = string,
  Param extends string = string,
  State extends string = string,
> extends Releasable {
  /** How many threads it uses, and why, if that is fewer than were asked for. */
  readonly threads: ThreadUse;
  /**
   * Runs once. The inputs are only read, and the results belong to the caller.
   *
   * @param inputs A tensor for each input, by name.
   * @param options `out` has tensors to fill, in place of new ones.
   */
  run(inputs: Record<Input, TensorLike | Pixels>, options?: RunOptions<Output>): Promise<Record<Output, Tensor>>;
  /**
   * As `run`, on every back end but `webgpu`.
   *
   * @param inputs A tensor for each input, by name.
   * @param options `out` has tensors to fill, in place of new ones.
   */
  runSync(inputs: Record<Input, TensorLike | Pixels>, options?: RunOptions<Output>): Record<Output, Tensor>;
  /**
   * Binds new values for all the params, without compiling again.
   *
   * @param params By name, of the same shapes and types as before.
   */
  setParams(params: Record<Param, TensorLike | ReadonlyStoredTensor>): void;
  /** A copy of the state as it now is. */
  getState(): Promise<Record<State, Tensor>>;
  /**
   * Overwrites some or all of the state.
   *
   * @param state The new values, by name.
   */
  setState(state: Partial<Record<State, TensorLike>>): void;
  /** Frees the kernel's memory now, instead of when it is collected. `using kernel = ...` does so at the end of its block. */
  dispose(): void;
}

/** An object with a value for each port. Even `__proto__` is an ordinary key. */
export function byName<T>(ports: readonly Port[], values: readonly T[]): Record<string, T> {
  const named: Record<string, T> = {};
  for (let at = 0; at < ports.length; at++) {
    if (ports[at].name === '__proto__') return Object.fromEntries(ports.map(({ name }, k) => [name, values[k]]));
    named[ports[at].name] = values[at];
  }
  return named;
}

/** All of a kernel but running it. */
export abstract class BaseKernel<E extends Executable> {
  private readonly scales: Params['scales'];
  private isDisposed = false;

  /** Takes charge of the executable. State that is not given starts at zero. */
  constructor(
    protected readonly signature: Signature,
    private readonly executable: E,
    params: Params,
    state: NamedValues = {},
  ) {
    this.scales = params.scales;
    try {
      executable.bind(params.data);
      for (const { name, dtype, shape } of signature.state) {
        executable.writeState(name, allocate(dtype as DType, shapeAt(shape, NO_DIMS)));
      }
      this.setState(state);
    } catch (error) {
      executable.dispose();
      throw error;
    }
  }

  get threads(): ThreadUse {
    return this.executable.threads ?? { count: 1 };
  }

  protected get live(): E {
    if (this.isDisposed) throw new EinloomError('disposed', 'This kernel has been disposed. Compile it again.');
    return this.executable;
  }

  setParams(values: NamedValues): void {
    const params = checkParams(this.signature.param, values);
    checkScales(params, this.scales);
    this.live.bind(params.data);
  }

  async getState(): Promise<Record<string, Tensor>> {
    const ports = this.signature.state;
    const data = await Promise.all(ports.map(({ name }) => this.live.readState(name)));
    const tensors = ports.map(({ shape, dtype }, at) => tensorOf(dtype, data[at], shapeAt(shape, NO_DIMS)));
    return byName(ports, tensors);
  }

  setState(values: NamedValues): void {
    for (const [name, { data }] of checkState(this.signature.state, values)) this.live.writeState(name, data);
  }

  dispose(): void {
    if (!this.isDisposed) this.executable.dispose();
    this.isDisposed = true;
  }

  /** @internal */
  [DISPOSE](): void {
    this.dispose();
  }
}

export class HostKernel extends BaseKernel<HostExecutable> {
  async run(inputs: NamedValues, options?: RunOptions): Promise<Record<string, Tensor>> {
    return this.runSync(inputs, options);
  }

  runSync(values: NamedValues, options?: RunOptions): Record<string, Tensor> {
    const { signature, live } = this;
    const { input, output } = signature;
    const tensors = pick(input, values, 'input').map((value, at) => checkData(value, input[at], 'input'));
    const dims = checkShapes(signature, tensors);
    if (options !== undefined) checkOptions(options, ['out'], 'run');
    const given = options?.out && pick(output, options.out, 'output', false);
    const out = given?.map((value, at) =>
      value === undefined ? value : checkValue(value, output[at], 'output', dims),
    );
    const data = live.run(
      tensors.map((tensor) => tensor.data),
      dims,
      out?.map((tensor) => tensor?.data),
    );
    const results = output.map((port, at) => out?.[at] ?? tensorOf(port.dtype, data[at], shapeAt(port.shape, dims)));
    return byName(output, results);
  }
}
