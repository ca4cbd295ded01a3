/** Runs the benchmark's workloads on this GPU, and checks each against the WebAssembly back end. */
import { elementCount, type Tensor } from '../../src/base/tensor.js';
import {
  abs,
  compile,
  einsum,
  type GpuKernel,
  type GpuTensor,
  max,
  randomUniform,
  sub,
  type Traced,
} from '../../src/index.js';
import { deviceFor, USAGE } from '../../src/runtime/webgpu/device.js';
import type { BenchmarkRequest, Measurement, Send, Workload } from '../protocol.js';
import { describeAdapter, timeBatches, timeRuns } from './timing.js';

type Arithmetic = BenchmarkRequest['arithmetic'];

/** The error allowed, relative to the largest result. */
const TOLERANCE = { f32: 1e-4, f16: 1e-2 };
/** Firefox looks for finished work only every 100 ms, so a batch on the device must be several times as long. */
const DEVICE_BATCH_MS = 400;
const RUNS_PER_SUBMISSION = 64;

function onDevice(device: GPUDevice, { data, shape }: Tensor): GpuTensor {
  const buffer = device.createBuffer({ size: 4 * elementCount(shape), usage: USAGE.storage | USAGE.copyDestination });
  device.queue.writeBuffer(buffer, 0, data as Float32Array<ArrayBuffer>);
  return { buffer, shape };
}

/** With every tensor on the device, and runs recorded back to back. */
async function timeOnDevice(kernel: GpuKernel, inputs: Record<string, Tensor>, result: Tensor): Promise<number> {
  const { device } = kernel;
  const placed = Object.fromEntries(Object.entries(inputs).map(([name, tensor]) => [name, onDevice(device, tensor)]));
  const y = onDevice(device, result);
  const runBatch = (size: number): Promise<unknown> => {
    for (let done = 0; done < size; done += RUNS_PER_SUBMISSION) {
      const encoder = device.createCommandEncoder();
      for (let at = done; at < Math.min(size, done + RUNS_PER_SUBMISSION); at++) kernel.encode(encoder, placed, { y });
      device.queue.submit([encoder.finish()]);
    }
    return device.queue.onSubmittedWorkDone();
  };
  try {
    return (await timeBatches(runBatch, DEVICE_BATCH_MS)).milliseconds;
  } finally {
    for (const { buffer } of [...Object.values(placed), y]) buffer.destroy();
  }
}

async function measure(
  { expr, shapes, constant }: Workload,
  device: GPUDevice,
  arithmetic: Arithmetic,
): Promise<Measurement> {
  const operands = shapes.map((shape, seed) => randomUniform(shape, { low: -1, high: 1, seed }));
  const named = (isConstant: boolean): Record<string, Tensor> =>
    Object.fromEntries(
      operands.flatMap((operand, at) => (constant.includes(at) === isConstant ? [[`x${at}`, operand]] : [])),
    );
  const inputs = named(false);
  const contract = (values: Record<string, Traced>) => ({
    y: einsum(expr, ...shapes.map((_, at) => values[`x${at}`])),
  });
  const kernel = await compile(contract, { inputs, params: named(true), backend: 'webgpu', device, arithmetic });
  try {
    const { y } = await kernel.run(inputs);
    const expected = einsum(expr, ...operands);
    const error = max(abs(sub(y, expected))).data[0] / max(abs(expected)).data[0];
    const onDeviceMs = await timeOnDevice(kernel, inputs, y);
    // This comes last since it also reports a device that was lost while the other was timed.
    const withCopiesMs = (await timeRuns(() => kernel.run(inputs))).milliseconds;
    return { onDeviceMs, withCopiesMs, error, isRight: error <= TOLERANCE[arithmetic] };
  } finally {
    kernel.dispose();
  }
}

/** A workload that fails does not stop the others. */
export async function benchmark({ workloads, arithmetic: wanted }: BenchmarkRequest, send: Send): Promise<void> {
  const first = await deviceFor(undefined);
  const arithmetic = first.features.has('shader-f16') ? wanted : 'f32';
  const subgroups = first.features.has('subgroups') ? 'with' : 'without';
  send({
    kind: 'adapter',
    description: `${describeAdapter(first.adapterInfo)}; ${arithmetic} arithmetic, ${subgroups} subgroups`,
  });
  for (const workload of workloads) {
    const { name } = workload;
    try {
      send({ kind: 'measured', name, measurement: await measure(workload, await deviceFor(undefined), arithmetic) });
    } catch (error) {
      send({ kind: 'unmeasured', name, message: error instanceof Error ? error.message : String(error) });
    }
  }
}
