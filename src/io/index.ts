export { readModel, writeModel } from './model.js';
export { readNpy, writeNpy } from './npy.js';
export { readNpz, writeNpz } from './npz.js';
export { type OnnxOptions, readOnnx } from './onnx/import.js';
export { type ReadOptions, readSafetensors, type TensorFile, writeSafetensors } from './safetensors.js';
export { readTensors } from './tensors.js';
