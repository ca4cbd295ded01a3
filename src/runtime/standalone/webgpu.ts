/** The host inside a generated WGSL module: the library's own, bundled. */
import type { Description } from '../../codegen/standalone/module.js';
import type { WgslManifest } from '../../codegen/wgsl/manifest.js';
import { deviceFor } from '../webgpu/device.js';
import { GpuExecutable } from '../webgpu/executable.js';
import { WebGpuKernel } from '../webgpu/kernel.js';
import { type Beside, type LoadOptions, open } from './source.js';

const CARRIAGE_RETURN = 13;

/** A checkout on Windows may have put a carriage return on each line. */
const withoutReturns = (bytes: Uint8Array<ArrayBuffer>): Uint8Array<ArrayBuffer> =>
  bytes.filter((byte) => byte !== CARRIAGE_RETURN);

export async function load(
  description: Description<WgslManifest>,
  beside: Beside,
  options: LoadOptions & { device?: GPUDevice } = {},
): Promise<WebGpuKernel> {
  const device = options?.device;
  const { code, params, state } = await open(description, beside, options, ['device'], withoutReturns);
  const text = new TextDecoder().decode(code as Uint8Array);
  const executable = await GpuExecutable.create(await deviceFor(device), text, description.manifest);
  return WebGpuKernel.start(description.signature, executable, params, state);
}
