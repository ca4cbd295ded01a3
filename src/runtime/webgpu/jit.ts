/** Generates a program's shaders for a device, and starts them. */
import type { Planner } from '../../codegen/order/order.js';
import { type WgslModule, writeWgsl } from '../../codegen/wgsl/generate.js';
import { planWgsl } from '../../codegen/wgsl/plan.js';
import type { DeviceProfile } from '../../codegen/wgsl/profile.js';
import type { Tuning } from '../../codegen/wgsl/tiles.js';
import type { Program } from '../../ir/program.js';
import { GpuExecutable } from './executable.js';

/** What the user has chosen about the shaders. */
export interface ShaderOptions {
  readonly tuning?: Tuning;
  readonly arithmetic?: 'f32' | 'f16';
}

export function describeDevice(
  { limits, features }: GPUDevice,
  { tuning, arithmetic }: ShaderOptions = {},
): DeviceProfile {
  return {
    limits: {
      maxStorageBuffersPerShaderStage: limits.maxStorageBuffersPerShaderStage,
      maxStorageBufferBindingSize: Math.min(limits.maxStorageBufferBindingSize, limits.maxBufferSize),
      maxComputeWorkgroupStorageSize: limits.maxComputeWorkgroupStorageSize,
      // Workgroups have one axis.
      maxComputeInvocationsPerWorkgroup: Math.min(
        limits.maxComputeInvocationsPerWorkgroup,
        limits.maxComputeWorkgroupSizeX,
      ),
    },
    tuning,
    hasSubgroups: features.has('subgroups'),
    usesHalf: arithmetic === 'f16' && features.has('shader-f16'),
  };
}

function moduleFor(device: GPUDevice, program: Program, planner: Planner, options: ShaderOptions): WgslModule {
  return writeWgsl(planWgsl(program, describeDevice(device, options), planner));
}

export function instantiateOn(
  device: GPUDevice,
  program: Program,
  planner: Planner,
  options: ShaderOptions,
): Promise<GpuExecutable> {
  const { code, manifest } = moduleFor(device, program, planner, options);
  return GpuExecutable.create(device, code, manifest);
}

export function instantiateNowOn(
  device: GPUDevice,
  program: Program,
  planner: Planner,
  options: ShaderOptions,
): GpuExecutable {
  const { code, manifest } = moduleFor(device, program, planner, options);
  return GpuExecutable.createNow(device, code, manifest);
}
