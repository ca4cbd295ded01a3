export { type WriteOnnxOptions, writeOnnx } from '../onnx/export/write.js';
export { type OnnxOptions, readOnnx } from '../onnx/import/import.js';
export { readModel, writeModel } from './model.js';
export { readNpy, writeNpy } from './npy.js';
export { readNpz, writeNpz } from './npz.js';
export { type OpenOptions, openTensors, type TensorReader, type TensorSource } from './open.js';
export { type ReadOptions, readSafetensors, type TensorFile, writeSafetensors } from './safetensors.js';
export type { ByteSource } from './source.js';
export { readTensors } from './tensors.js';
