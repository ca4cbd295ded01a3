/** The kernel of the `webgpu` back end, whose inputs and outputs may stay on the device. */

import { BYTES } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import type { Pixels, TensorLike } from '../../base/foreign.js';
import { checkOptions } from '../../base/options.js';
import {
  checkShape,
  describeValue,
  elementCount,
  type Foreign,
  type Tensor,
  type TensorData,
  tensorOf,
} from '../../base/tensor.js';
import type { Port, Signature } from '../../ir/signature.js';
import type { Data, Dims } from '../backend.js';
import {
  checkData,
  checkPortShape,
  checkShapes,
  type NamedValues,
  type Params,
  pick,
  portTitle,
  shapeAt,
} from '../checks.js';
import { BaseKernel, byName, type Kernel } from '../kernel.js';
import { USAGE } from './device.js';
import type { GpuRunner } from './executable.js';

// These merge with WebGPU's own types, and stand in for them in a project that has none and never uses the GPU.
declare global {
  interface GPUDevice {
    label: string;
  }
  interface GPUCommandEncoder {
    label: string;
  }
  interface GPUBuffer {
    label: string;
  }
}

/** A tensor on the device: the first elements of a buffer with `STORAGE` usage, in the type that the kernel declares. */
export interface GpuTensor {
  /** Holds the elements in row-major order. */
  buffer: GPUBuffer;
  /** The size of each axis. */
  shape: number[];
}

/** A `GpuTensor` whose shape may be `readonly`, as `as const` makes it. */
export interface ReadonlyGpuTensor {
  readonly buffer: GPUBuffer;
  readonly shape: readonly number[];
}

/** A kernel on the `webgpu` back end. */
export interface GpuKernel<
  Input extends string = string,
  Output extends string = string,
  Param extends string = string,
  State extends string = string,
> extends Omit<Kernel<Input, Output, Param, State>, 'run' | 'runSync'> {
  /** The device that it runs on, on which to make its buffers. */
  readonly device: GPUDevice;
  /**
   * Runs once. Calls need not wait for each other.
   *
   * @param inputs A tensor or a buffer for each input, by name.
   * @param options `out` has tensors or buffers to fill. An output that goes to a buffer is not read back.
   */
  run<Out extends Partial<Record<Output, TensorLike | ReadonlyGpuTensor>> = Record<never, never>>(
    inputs: Record<Input, TensorLike | Pixels | ReadonlyGpuTensor>,
    options?: { out?: Out },
  ): Promise<Omit<Record<Output, Tensor>, keyof Out> & Out>;
  /**
   * Records a run as one compute pass. It happens when the caller submits it.
   *
   * @param encoder The caller's, of the kernel's device.
   * @param inputs A buffer for each input, by name.
   * @param outputs A buffer for each output, by name.
   */
  encode(
    encoder: GPUCommandEncoder,
    inputs: Record<Input, ReadonlyGpuTensor>,
    outputs: Record<Output, ReadonlyGpuTensor>,
  ): void;
}

type PlacedTensor = Tensor | GpuTensor;

const isOnDevice = (value: unknown): value is GpuTensor =>
  typeof value === 'object' && value !== null && 'buffer' in value && 'shape' in value;

function checkPlaced(value: unknown, port: Port, role: 'input' | 'output'): PlacedTensor {
  if (!isOnDevice(value)) return checkData(value, port, role);
  const { buffer, shape } = value;
  const title = portTitle(role, port.name);
  checkShape(shape, title);
  const { stride, strides, offset } = value as Partial<Foreign>;
  if (stride || strides || offset) {
    throw new EinloomError(
      'argument',
      `${title} must start its buffer, in row-major order, with no strides or offset.`,
    );
  }
  if (!(buffer?.usage & USAGE.storage))
    throw new EinloomError('argument', `${title} needs a GPUBuffer with STORAGE usage.`);
  const bytes = BYTES[port.dtype] * elementCount(shape);
  if (buffer.size >= bytes) return value;
  throw new EinloomError('shape', `${title} needs ${bytes} bytes, but its buffer has ${buffer.size}.`);
}

/** The tensors of one call, in the order of the signature. */
interface CheckedCall {
  readonly sources: readonly (Data | GPUBuffer)[];
  readonly dims: Dims;
  /** The outputs as they were given, as they were checked, and the buffers of those on the device. */
  readonly given: readonly (PlacedTensor | undefined)[];
  readonly out: readonly (PlacedTensor | undefined)[];
  readonly targets: readonly (GPUBuffer | undefined)[];
}

function checkCall(signature: Signature, inputs: NamedValues, outputs: NamedValues): CheckedCall {
  const { input, output } = signature;
  const tensors = pick(input, inputs, 'input').map((value, at) => checkPlaced(value, input[at], 'input'));
  const dims = checkShapes(signature, tensors);
  const given = pick(output, outputs, 'output', false) as (PlacedTensor | undefined)[];
  const out = given.map((value, at) => {
    if (value === undefined) return undefined;
    const target = checkPlaced(value, output[at], 'output');
    checkPortShape(target.shape, output[at], 'output', dims);
    return target;
  });
  const sources = tensors.map((tensor) => (isOnDevice(tensor) ? tensor.buffer : tensor.data));
  const targets = out.map((tensor) => (isOnDevice(tensor) ? tensor.buffer : undefined));
  const clash = targets.findIndex((buffer, at) => buffer && (sources.includes(buffer) || targets.indexOf(buffer) < at));
  if (clash >= 0)
    throw new EinloomError('argument', `${portTitle('output', output[clash].name)} needs a buffer of its own.`);
  return { sources, dims, given, out, targets };
}

function allOnDevice(
  values: readonly (Data | GPUBuffer | undefined)[],
  ports: readonly Port[],
  role: 'input' | 'output',
): GPUBuffer[] {
  return values.map((value, at) => {
    if (value && !ArrayBuffer.isView(value)) return value;
    const title = portTitle(role, ports[at].name);
    throw new EinloomError(
      'argument',
      `${title} must be given as { buffer, shape }, since encode copies nothing. Or use run.`,
    );
  });
}

export class WebGpuKernel extends BaseKernel<GpuRunner> {
  /** Resolves once the params and the first state are on the device. */
  static async start(
    signature: Signature,
    executable: GpuRunner,
    params: Params,
    state?: NamedValues,
  ): Promise<WebGpuKernel> {
    const kernel = new WebGpuKernel(signature, executable, params, state);
    try {
      await executable.settled();
      return kernel;
    } catch (error) {
      kernel.dispose();
      throw error;
    }
  }

  get device(): GPUDevice {
    return this.live.device;
  }

  async run(values: NamedValues, options: { out?: NamedValues } = {}): Promise<Record<string, PlacedTensor>> {
    const { signature, live } = this;
    checkOptions(options, ['out'], 'run');
    const { sources, dims, given, out, targets } = checkCall(signature, values, options.out ?? {});
    const results = (await live.run(sources, dims, targets)).map((data, at) => {
      if (data) (out[at] as Tensor | undefined)?.data.set(data);
      const { dtype, shape } = signature.output[at];
      return given[at] ?? tensorOf(dtype, data as TensorData, shapeAt(shape, dims));
    });
    return byName(signature.output, results);
  }

  encode(encoder: GPUCommandEncoder, inputs: NamedValues, outputs: NamedValues): void {
    const { signature, live } = this;
    if (typeof encoder?.beginComputePass !== 'function')
      throw new EinloomError('argument', `encode needs a GPUCommandEncoder, but was given ${describeValue(encoder)}.`);
    const { sources, dims, targets } = checkCall(signature, inputs, outputs ?? {});
    live.encode(
      encoder,
      allOnDevice(sources, signature.input, 'input'),
      dims,
      allOnDevice(targets, signature.output, 'output'),
    );
  }

  runSync(): never {
    throw new EinloomError(
      'unsupported',
      "The 'webgpu' back end cannot run synchronously. Use `await kernel.run(...)`.",
    );
  }
}
