/** Generates a program's shaders for a device, and starts them. */
import type { Planner } from '../../codegen/order/order.js';
import { writeWgsl } from '../../codegen/wgsl/generate.js';
import { planWgsl } from '../../codegen/wgsl/plan.js';
import type { DeviceProfile } from '../../codegen/wgsl/strategy.js';
import type { Tuning } from '../../codegen/wgsl/tiles.js';
import type { Program } from '../../ir/program.js';
import { GpuExecutable } from './executable.js';

export function describeDevice({ limits }: GPUDevice, tuning?: Tuning): DeviceProfile {
  const { maxStorageBuffersPerShaderStage, maxComputeWorkgroupStorageSize, maxComputeInvocationsPerWorkgroup } = limits;
  const maxStorageBufferBindingSize = Math.min(limits.maxStorageBufferBindingSize, limits.maxBufferSize);
  return {
    limits: {
      maxStorageBuffersPerShaderStage,
      maxStorageBufferBindingSize,
      maxComputeWorkgroupStorageSize,
      maxComputeInvocationsPerWorkgroup,
    },
    tuning,
  };
}

export function instantiateOn(
  device: GPUDevice,
  program: Program,
  planner: Planner,
  tuning?: Tuning,
): Promise<GpuExecutable> {
  const { code, manifest } = writeWgsl(planWgsl(program, describeDevice(device, tuning), planner));
  return GpuExecutable.create(device, code, manifest);
}

export function instantiateNowOn(
  device: GPUDevice,
  program: Program,
  planner: Planner,
  tuning?: Tuning,
): GpuExecutable {
  const { code, manifest } = writeWgsl(planWgsl(program, describeDevice(device, tuning), planner));
  return GpuExecutable.createNow(device, code, manifest);
}
