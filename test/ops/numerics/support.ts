/** Runs a function and its gradient on each target, and compares them with formulas in f64. */

import { compile, type Tensor, type Traced, tensor, vjp } from '../../../src/index.js';
import { IS_THOROUGH } from '../../support/effort.js';
import { describeUnless, requestDevice } from '../../support/gpu.js';
import { describeNative } from '../../support/native.js';

const [device, missing] = await requestDevice().then(
  (found) => [found],
  (error) => [undefined, error.message],
);

export interface Target {
  readonly backend: 'reference' | 'wasm' | 'native' | 'webgpu';
  readonly device?: GPUDevice;
}

export function onEachTarget(
  body: (target: Target) => void,
  backends = ['reference', 'wasm', 'native', 'webgpu'],
): void {
  for (const backend of backends as Target['backend'][]) {
    const isGpu = backend === 'webgpu';
    if (backend === 'native') describeNative('on native', () => body({ backend }));
    else describeUnless(isGpu && missing, `on ${backend}`, () => body(isGpu ? { backend, device } : { backend }));
  }
}

/** Shaders and C are slow to compile, so a quick run tries only one case in so many. */
const SAMPLING = { reference: 1, wasm: 1, native: 15, webgpu: 5 };

export const casesFor = <T>({ backend }: Target, all: T[]): T[] =>
  all.filter((_, at) => IS_THOROUGH || at % SAMPLING[backend] === 0);

export async function run(
  target: Target,
  fn: (values: Record<string, Traced>) => Record<string, Traced>,
  inputs: Record<string, Tensor>,
): Promise<Record<string, number[]>> {
  const kernel = await compile(fn, { inputs, ...target });
  const outputs: Record<string, Tensor> = await kernel.run(inputs);
  kernel.dispose();
  return Object.fromEntries(Object.entries(outputs).map(([name, { data }]) => [name, [...data]]));
}

/** `y = op(x)`, and `dx` for the cotangent `g`. That is an input, so that the compiler cannot fold it away. */
export function withSlopes(target: Target, op: (x: Traced) => Traced, x: Tensor, g: number[]) {
  const fn = (values) => {
    const y = op(values.x);
    return { y, dx: vjp(y, values.x, values.g) };
  };
  return (shape: number[]) => run(target, fn, { x, g: tensor(Float32Array.from(g), shape) });
}

export const TOLERANCE = 2e-5;
export const LARGEST = 3.4028234663852886e38;

/** A result that is subnormal has few digits, and WebGPU may flush it to zero. */
const floorOf = ({ backend }: Target): number => (backend === 'webgpu' ? 2 ** -120 : 2 ** -140);

/**
 * Whether `got` is `right`, to a share of `scale`. A result beyond the type must be infinite, and one that is not
 * defined, NaN here, may be anything.
 */
export function agrees(target: Target, got: number, right: number, scale = Math.abs(right)): boolean {
  if (Number.isNaN(right) || got === Math.fround(right)) return true;
  return Number.isFinite(right) && Math.abs(got - right) <= TOLERANCE * scale + floorOf(target);
}

export const total = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);
