export { type NetworkOptions, networks, type TensorArbitraryOptions, tensors } from './arbitraries.js';
export { checkGradient, type GradientCheckOptions } from './gradient.js';
export { type BoundValues, checkKernel, type KernelCheckOptions } from './kernel.js';
export type { CheckOptions, Specs } from './property.js';
