/** The compiled kernel that users hold. It checks all that it is given, and leaves the work to a back end. */
import { EinloomError } from '../ir/errors.js';
import type { InputNode } from '../ir/node.js';
import { checkOptions } from '../ir/options.js';
import type { Program } from '../ir/program.js';
import type { StoredTensor, Tensor } from '../ir/tensor.js';
import type { Data, Executable, HostExecutable } from './backend.js';
import { scaleOf } from './scales.js';
import {
  checkData,
  checkPortShape,
  inputsOf,
  NO_DIMS,
  type Port,
  pick,
  portTitle,
  Signature,
  shapeAt,
  type Values,
} from './signature.js';

type Tensors<Name extends string> = Record<Name, Tensor>;

export interface RunOptions<Output extends string = string> {
  /** Tensors to fill, in place of new ones. */
  out?: Partial<Tensors<Output>>;
}

/** A compiled program. The type parameters are the names of its inputs, outputs, params and state. */
export interface Kernel<
  Input extends string = string,
  Output extends string = string,
  Param extends string = string,
  State extends string = string,
> {
  /** Runs once. The inputs are only read, and the results belong to the caller. */
  run(inputs: Tensors<Input>, options?: RunOptions<Output>): Promise<Tensors<Output>>;
  /** As `run`, on the `wasm` and `reference` back ends. */
  runSync(inputs: Tensors<Input>, options?: RunOptions<Output>): Tensors<Output>;
  /** Binds new values for all the params, of the same shapes and types, without compiling again. */
  setParams(params: Record<Param, Tensor | StoredTensor>): void;
  /** A copy of the state as it now is. */
  getState(): Promise<Tensors<State>>;
  /** Overwrites some or all of the state. */
  setState(state: Partial<Tensors<State>>): void;
  /** Frees the kernel's memory now, instead of when it is collected. */
  dispose(): void;
}

/** Checked values for a program's params. */
export interface Params {
  /** That of each param, and then that of each scale. */
  readonly data: readonly Data[];
  readonly scales: ReadonlyMap<InputNode, readonly number[]>;
}

export function checkParams(program: Program, values: Values): Params {
  const nodes = inputsOf(program, 'param');
  const tensors = pick(nodes, values, 'param').map((value, at) => checkData(value, nodes[at], 'param'));
  const scales = tensors.flatMap((tensor, at) => {
    checkPortShape(tensor.shape, nodes[at], 'param', NO_DIMS);
    const scale = scaleOf(tensor, portTitle('param', nodes[at].name));
    return scale ? [{ node: nodes[at], ...scale }] : [];
  });
  return {
    data: [...tensors, ...scales].map(({ data }) => data),
    scales: new Map(scales.map(({ node, shape }) => [node, [...shape]])),
  };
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
  protected readonly signature: Signature;
  private isDisposed = false;

  constructor(
    private readonly program: Program,
    private readonly scales: Params['scales'],
    private readonly executable: E,
  ) {
    this.signature = new Signature(program);
  }

  protected get live(): E {
    if (this.isDisposed) throw new EinloomError('disposed', 'This kernel has been disposed. Compile it again.');
    return this.executable;
  }

  setParams(values: Values): void {
    const { data, scales } = checkParams(this.program, values);
    for (const node of inputsOf(this.program, 'param')) {
      if (String(scales.get(node)) === String(this.scales.get(node))) continue;
      const title = portTitle('param', node.name);
      throw new EinloomError('shape', `${title} must be scaled in the same blocks as when the kernel was compiled.`);
    }
    this.live.bind(data);
  }

  async getState(): Promise<Record<string, Tensor>> {
    const nodes = inputsOf(this.program, 'state');
    const data = await Promise.all(nodes.map(({ name }) => this.live.readState(name)));
    const tensors = nodes.map(({ shape }, at) => ({ data: data[at], shape: shapeAt(shape, NO_DIMS) }));
    return byName(nodes, tensors);
  }

  setState(values: Values): void {
    const nodes = inputsOf(this.program, 'state');
    const given = pick(nodes, values, 'state', false).flatMap((value, at) => {
      if (value === undefined) return [];
      const tensor = checkData(value, nodes[at], 'state');
      checkPortShape(tensor.shape, nodes[at], 'state', NO_DIMS);
      return [{ name: nodes[at].name, data: tensor.data }];
    });
    for (const { name, data } of given) this.live.writeState(name, data);
  }

  dispose(): void {
    if (!this.isDisposed) this.executable.dispose();
    this.isDisposed = true;
  }
}

export class HostKernel extends BaseKernel<HostExecutable> implements Kernel {
  async run(inputs: Values, options?: RunOptions): Promise<Record<string, Tensor>> {
    return this.runSync(inputs, options);
  }

  runSync(values: Values, options?: RunOptions): Record<string, Tensor> {
    const { signature, live } = this;
    const { inputs, outputs } = signature;
    const tensors = pick(inputs, values, 'input').map((value, at) => checkData(value, inputs[at], 'input'));
    const dims = signature.solve(tensors);
    if (options !== undefined) checkOptions(options, ['out'], 'run');
    const out = options?.out && (pick(outputs, options.out, 'output', false) as (Tensor | undefined)[]);
    out?.forEach((value, at) => {
      if (value !== undefined)
        checkPortShape(checkData(value, outputs[at], 'output').shape, outputs[at], 'output', dims);
    });
    const data = live.run(
      tensors.map((tensor) => tensor.data),
      dims,
      out?.map((tensor) => tensor?.data),
    );
    const results = outputs.map((port, at) => out?.[at] ?? { data: data[at], shape: shapeAt(port.shape, dims) });
    return byName(outputs, results);
  }
}
