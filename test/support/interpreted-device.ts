/**
 * As much of a GPUDevice as the runtime uses, over wgsl_reflect. It checks each pipeline's layout against the shader's
 * own declarations, and interprets the shader: in lockstep if it has barriers, which also finds missing ones.
 */
import { expect } from 'vitest';
import { detectRaces, WgslExec, WgslParser, WgslReflect } from 'wgsl_reflect/wgsl_reflect.module.js';
import { DEFAULT_LIMITS } from '../../src/codegen/wgsl/manifest.js';

function checkLayout(code, entryPoint, entries, limits) {
  const reflection = new WgslReflect(code);
  const entry = reflection.entry.compute.find(({ name }) => name === entryPoint);
  const typeOf = ({ resourceType, access }) =>
    resourceType === 0 ? 'uniform' : access === 'read' ? 'read-only-storage' : 'storage';
  const declared = [...reflection.uniforms, ...reflection.storage];
  expect(declared.map((variable) => [variable.group, variable.binding, typeOf(variable)])).toEqual(
    entries.map(({ binding, buffer }) => [0, binding, buffer.type]),
  );
  expect(reflection.storage.length).toBeLessThanOrEqual(limits.maxStorageBuffersPerShaderStage);
  const threads = entry.attributes.find(({ name }) => name === 'workgroup_size').value.reduce((a, b) => a * b, 1);
  expect(threads).toBeLessThanOrEqual(limits.maxComputeInvocationsPerWorkgroup);
  const shared = [...code.matchAll(/var<workgroup> \S+ array<(\w+), (\d+)>/g)];
  const bytes = shared.reduce((total, [, type, length]) => total + (type === 'vec4f' ? 16 : 4) * length, 0);
  expect(bytes).toBeLessThanOrEqual(limits.maxComputeWorkgroupStorageSize);
  return declared;
}

function dispatch({ code, entryPoint, declared }, { entries }, counts, interprets) {
  for (const [at, { resource }] of entries.entries()) {
    const { size, stride } = declared[at].type;
    expect(resource.size ?? resource.buffer.size).toBeGreaterThanOrEqual(size || stride);
  }
  if (!interprets) return;
  const bound = entries.map(({ binding, resource: { buffer } }) => [
    binding,
    buffer.usage & 64 ? { uniform: buffer.bytes.buffer } : buffer.bytes.buffer,
  ]);
  const groups = { 0: Object.fromEntries(bound) };
  // The plain interpreter ignores barriers. The one that keeps them mixes up the threads' calls to functions of ours.
  if (!code.includes('Barrier()')) {
    new WgslExec(new WgslParser().parse(code)).dispatchWorkgroups(entryPoint, [...counts, 1, 1], groups);
    return;
  }
  const { races, errors } = detectRaces(code, entryPoint, [...counts, 1, 1], groups);
  expect([errors, races.map((race) => race.message)]).toEqual([[], []]);
}

function createBuffer({ size, usage }) {
  const bytes = new Uint8Array(size);
  return { size, usage, bytes, mapAsync: async () => {}, getMappedRange: () => bytes.buffer, unmap() {}, destroy() {} };
}

function createCommandEncoder(interprets) {
  const bound = {};
  return {
    clearBuffer: (buffer) => buffer.bytes.fill(0),
    copyBufferToBuffer: (from, start, to, offset, size) =>
      to.bytes.set(from.bytes.subarray(start, start + size), offset),
    beginComputePass: () => ({
      setPipeline: (pipeline) => Object.assign(bound, { pipeline }),
      setBindGroup: (_, group) => Object.assign(bound, { group }),
      dispatchWorkgroups: (...counts) => dispatch(bound.pipeline, bound.group, counts, interprets),
      end() {},
    }),
    finish() {},
  };
}

/** Without `interprets` it only checks, and every result is zero. */
export function interpretedDevice({ interprets = true, ...lowered } = {}) {
  const limits = {
    ...DEFAULT_LIMITS,
    maxBufferSize: 2 ** 28,
    maxComputeWorkgroupSizeX: 256,
    maxComputeWorkgroupsPerDimension: 65535,
    ...lowered,
  };
  const same = (descriptor) => descriptor;
  return {
    limits,
    features: new Set(),
    lost: new Promise(() => {}),
    queue: {
      writeBuffer: (buffer, offset, bytes) => buffer.bytes.set(bytes, offset),
      submit() {},
      onSubmittedWorkDone: async () => {},
    },
    pushErrorScope() {},
    popErrorScope: async () => null,
    createBuffer,
    createShaderModule: same,
    createBindGroupLayout: same,
    createPipelineLayout: same,
    createBindGroup: same,
    createCommandEncoder: () => createCommandEncoder(interprets),
    createComputePipeline({ layout, compute: { module, entryPoint } }) {
      const declared = checkLayout(module.code, entryPoint, layout.bindGroupLayouts[0].entries, limits);
      return { code: module.code, entryPoint, declared };
    },
    async createComputePipelineAsync(descriptor) {
      return this.createComputePipeline(descriptor);
    },
  };
}
