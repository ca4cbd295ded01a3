/** Compiles a module's shaders, and keeps the bind group of each until one of its buffers changes. */

import type { Dispatch, WgslManifest } from '../../codegen/wgsl/manifest.js';

const COMPUTE_STAGE = 4;

interface BoundGroup {
  readonly bindings: readonly GPUBufferBinding[];
  readonly group: GPUBindGroup;
}

export class Pipeline {
  /** One for each piece of the dispatch. */
  private readonly bound: BoundGroup[] = [];

  constructor(
    private readonly device: GPUDevice,
    readonly dispatch: Dispatch,
    private readonly layout: GPUBindGroupLayout,
    private readonly pipeline: GPUComputePipeline,
  ) {}

  /** Records one piece of the dispatch. */
  encode(pass: GPUComputePassEncoder, piece: number, groups: number, bindings: readonly GPUBufferBinding[]): void {
    const { device, layout, bound } = this;
    const isSame = ({ buffer, size }: GPUBufferBinding, at: number): boolean =>
      buffer === bindings[at].buffer && size === bindings[at].size;
    if (!bound[piece]?.bindings.every(isSame)) {
      const entries = bindings.map((resource, binding) => ({ binding, resource }));
      bound[piece] = { bindings, group: device.createBindGroup({ layout, entries }) };
    }
    pass.setPipeline(this.pipeline);
    pass.setBindGroup(0, bound[piece].group);
    pass.dispatchWorkgroups(groups);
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
