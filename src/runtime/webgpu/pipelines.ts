/** Compiles a module's shaders, and keeps the bind group of each until one of its buffers changes. */

import { blockCount } from '../../codegen/schedule/blocks.js';
import type { BoundResource, Dispatch, WgslManifest } from '../../codegen/wgsl/manifest.js';
import type { Dims } from '../backend.js';

const COMPUTE_STAGE = 4;

export class Pipeline {
  private bound: GPUBufferBinding[] = [];
  private group?: GPUBindGroup;

  constructor(
    private readonly device: GPUDevice,
    readonly dispatch: Dispatch,
    private readonly layout: GPUBindGroupLayout,
    private readonly pipeline: GPUComputePipeline,
  ) {}

  encode(pass: GPUComputePassEncoder, dims: Dims, bindingOf: (resource: BoundResource) => GPUBufferBinding): void {
    const { device, dispatch, layout } = this;
    const groups = blockCount(dispatch.grid, dims);
    if (groups === 0) return;
    const wanted = dispatch.bindings.map(({ resource }) => bindingOf(resource));
    if (
      !this.group ||
      wanted.some(({ buffer, size }, at) => buffer !== this.bound[at].buffer || size !== this.bound[at].size)
    ) {
      this.group = device.createBindGroup({
        layout,
        entries: wanted.map((resource, binding) => ({ binding, resource })),
      });
      this.bound = wanted;
    }
    const rows = Math.ceil(groups / device.limits.maxComputeWorkgroupsPerDimension);
    pass.setPipeline(this.pipeline);
    pass.setBindGroup(0, this.group);
    pass.dispatchWorkgroups(Math.ceil(groups / rows), rows);
  }
}

/** Each gets a module of its own, since a driver reads the whole of one for every pipeline. */
function describe(
  device: GPUDevice,
  code: string,
  preludeEnd: number,
  { entry, start, end, bindings }: Dispatch,
): { layout: GPUBindGroupLayout; descriptor: GPUComputePipelineDescriptor } {
  const module = device.createShaderModule({ label: entry, code: code.slice(0, preludeEnd) + code.slice(start, end) });
  const entries = bindings.map(({ type }, binding) => ({ binding, visibility: COMPUTE_STAGE, buffer: { type } }));
  const layout = device.createBindGroupLayout({ entries });
  const descriptor = {
    layout: device.createPipelineLayout({ bindGroupLayouts: [layout] }),
    compute: { module, entryPoint: entry },
  };
  return { layout, descriptor };
}

export function createPipelines(device: GPUDevice, code: string, manifest: WgslManifest): Promise<Pipeline[]> {
  const create = async (dispatch: Dispatch): Promise<Pipeline> => {
    const { layout, descriptor } = describe(device, code, manifest.preludeEnd, dispatch);
    return new Pipeline(device, dispatch, layout, await device.createComputePipelineAsync(descriptor));
  };
  return Promise.all(manifest.dispatches.map(create));
}

/** These can be used at once. The device's queue waits for them, in place of the caller. */
export function createPipelinesNow(device: GPUDevice, code: string, manifest: WgslManifest): Pipeline[] {
  return manifest.dispatches.map((dispatch) => {
    const { layout, descriptor } = describe(device, code, manifest.preludeEnd, dispatch);
    return new Pipeline(device, dispatch, layout, device.createComputePipeline(descriptor));
  });
}
