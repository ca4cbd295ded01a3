/** Real WebGPU for tests: Dawn, on the SwiftShader that comes with Debian's Chromium unless another driver is chosen. */
import { existsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { describe } from 'vitest';

const SWIFTSHADER = '/usr/lib/chromium/vk_swiftshader_icd.json';
if (existsSync(SWIFTSHADER)) process.env.VK_ICD_FILENAMES ??= SWIFTSHADER;
process.env.XDG_RUNTIME_DIR ??= tmpdir();

/** A `describe` that runs if nothing is `missing`. Otherwise it says why not, or fails if the variable is set, as in CI. */
export function describeUnless(missing, title, body, requiredBy = 'EINLOOM_REQUIRE_GPU') {
  if (missing && process.env[requiredBy]) throw new Error(`Cannot test ${title}: ${missing}.`);
  if (missing) console.warn(`Not testing ${title}: ${missing}.`);
  describe.runIf(!missing)(title, body);
}

/**
 * SwiftShader zeroes workgroup memory with a store for each word, which takes ten times as long to compile as the rest
 * of a shader. Only sums by subgroups rely on those zeros, so other devices go without.
 */
const UNZEROED = ['enable-dawn-features=disable_workgroup_init'];

const instances = new Map<boolean, GPU>();

/** A device with the default limits of its feature level, and those of the features that the adapter has. */
export async function requestDevice({ features = [], featureLevel = 'core' } = {}) {
  const isZeroed = features.includes('subgroups');
  const gpu = instances.get(isZeroed) ?? (await import('webgpu')).create(isZeroed ? [] : UNZEROED);
  instances.set(isZeroed, gpu);
  const adapter = await gpu.requestAdapter({ featureLevel });
  if (!adapter) throw new Error('there is no WebGPU adapter (on Debian, install chromium and libvulkan1)');
  return adapter.requestDevice({ requiredFeatures: features.filter((name) => adapter.features.has(name)) });
}
