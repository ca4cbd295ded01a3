/** Finds a device, and turns the failures that WebGPU reports on the side into errors. */
import { EinloomError } from '../../base/errors.js';
import { describeValue } from '../../base/tensor.js';
import { importUnbundled, isNode } from '../../base/unbundled.js';

/** `GPUBufferUsage`, which Node does not have as a global. */
export const USAGE = { mapRead: 1, copySource: 4, copyDestination: 8, uniform: 64, storage: 128 };

const RAISED_LIMITS = [
  'maxBufferSize',
  'maxStorageBufferBindingSize',
  'maxStorageBuffersPerShaderStage',
  'maxComputeWorkgroupStorageSize',
] as const;

const USED_FEATURES = ['subgroups', 'shader-f16'] as const;

/** Dawn shuts down when this is collected, even under a live device. */
let nodeGpu: GPU | undefined;

async function findGpu(): Promise<GPU> {
  if (globalThis.navigator?.gpu) return navigator.gpu;
  if (!isNode()) {
    const remedy =
      "It needs a current browser and a secure page (https or localhost). The 'wasm' back end runs everywhere";
    throw new EinloomError('unsupported', `WebGPU is not available here. ${remedy}.`);
  }
  try {
    nodeGpu ??= (await importUnbundled<{ create(flags: string[]): GPU }>('webgpu')).create([]);
    return nodeGpu;
  } catch (cause) {
    const remedy = 'Install it with `npm install webgpu`, or pass a `device`';
    throw new EinloomError(
      'unsupported',
      `In Node, WebGPU comes from the package 'webgpu', which did not load. ${remedy}.`,
      { cause },
    );
  }
}

async function requestDevice(): Promise<GPUDevice> {
  const gpu = await findGpu();
  const powerPreference = 'high-performance';
  const adapter =
    (await gpu.requestAdapter({ powerPreference })) ??
    (await gpu.requestAdapter({ powerPreference, featureLevel: 'compatibility' }));
  if (!adapter) {
    const remedy = "Check the graphics driver and that hardware acceleration is on, or use the 'wasm' back end";
    throw new EinloomError('unsupported', `WebGPU found no adapter. ${remedy}.`);
  }
  return adapter.requestDevice({
    requiredFeatures: USED_FEATURES.filter((name) => adapter.features.has(name)),
    requiredLimits: Object.fromEntries(RAISED_LIMITS.map((name) => [name, adapter.limits[name]])),
  });
}

const losses = new WeakMap<GPUDevice, { info?: GPUDeviceLostInfo }>();

/** Has `info` once the device is lost. One listener a device, since a promise that never settles keeps all of its own. */
function lossOf(device: GPUDevice): { info?: GPUDeviceLostInfo } {
  const known = losses.get(device);
  if (known) return known;
  const loss: { info?: GPUDeviceLostInfo } = {};
  losses.set(device, loss);
  device.lost.then((info) => Object.assign(loss, { info }));
  return loss;
}

let shared: Promise<GPUDevice> | undefined;

/** The given device, or else one that all kernels share, which is replaced once it is lost. */
export async function deviceFor(given: GPUDevice | undefined): Promise<GPUDevice> {
  if (given !== undefined) {
    if (typeof given?.createBuffer === 'function') return given;
    throw new EinloomError('argument', `\`device\` must be a GPUDevice, but is ${describeValue(given)}.`);
  }
  const earlier = shared;
  shared = (async () => {
    const device = await earlier?.catch(() => undefined);
    return device && !(await isLost(device)) ? device : requestDevice();
  })();
  return shared;
}

/** News of a loss can come later than the failure that it caused, so this waits for the queue, and for one more turn. */
async function isLost(device: GPUDevice): Promise<boolean> {
  const loss = lossOf(device);
  await device.queue.onSubmittedWorkDone().catch(() => {});
  await new Promise((resolve) => setTimeout(resolve));
  return loss.info !== undefined;
}

function lostError({ reason, message }: GPUDeviceLostInfo, cause?: unknown): EinloomError {
  const how = reason === 'destroyed' ? 'was destroyed' : `was lost (${message})`;
  return new EinloomError('device', `The GPU device ${how}. Compile the kernel again on a new device.`, { cause });
}

const SCOPES = ['validation', 'out-of-memory', 'internal'] as const;

/**
 * Runs `work` at once, and rejects with the first cause of anything that goes wrong. WebGPU throws for little, and a
 * failed command leaves its buffers as they were, so without this a caller would read zeros.
 */
export async function watched<T>(device: GPUDevice, work: () => T | Promise<T>): Promise<T> {
  const loss = lossOf(device);
  for (const scope of SCOPES) device.pushErrorScope(scope);
  const started = (async () => work())();
  const reports = SCOPES.map(() => device.popErrorScope().catch(() => null));
  const [outcome] = await Promise.allSettled([started]);
  const [internal, memory, validation] = await Promise.all(reports);
  const cause = outcome.status === 'rejected' ? outcome.reason : undefined;
  if (cause && !(cause instanceof EinloomError)) await isLost(device);
  if (loss.info) throw lostError(loss.info, cause);
  if (memory) throw new EinloomError('memory', `The GPU is out of memory: ${memory.message}`, { cause: memory });
  const error = internal ?? validation;
  if (error) throw new EinloomError('device', `The GPU refused the work: ${error.message}`, { cause: error });
  if (outcome.status === 'fulfilled') return outcome.value;
  throw cause instanceof EinloomError
    ? cause
    : new EinloomError('device', `The GPU failed: ${cause?.message ?? cause}`, { cause });
}
