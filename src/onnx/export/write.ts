/** A model as an ONNX file. */

import { checkOptions } from '../../base/options.js';
import { checkIsModel, type Model } from '../../nn/model.js';
import { encodeOnnx } from '../file.js';
import { headerOf } from '../origin.js';
import { exportProgram } from './program.js';

/** The options of `writeOnnx`. */
export interface WriteOnnxOptions {
  /** The outputs and activations that the file gives; by default, the model's outputs. */
  outputs?: readonly string[];
  /** The batch size for which the order of each product of factors is chosen. If the batch is open, any other still works. */
  batchSize?: number;
}

/**
 * The bytes of an ONNX file that predicts as the model does, with standard operators only. Factors stay factors, and
 * stored weights stay small. A model from `readOnnx` keeps the inputs, outputs and metadata of its file.
 *
 * @param model Any model: built, imported, restructured or compressed.
 * @param options Which values the file gives, and the batch size to plan for.
 * @example
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 10 }) }), { inputs: { x: [1, 64] } });
 * const bytes = writeOnnx(model);
 */
export function writeOnnx(model: Model, options: WriteOnnxOptions = {}): Uint8Array {
  checkIsModel('writeOnnx', model);
  checkOptions(options, ['outputs', 'batchSize'], 'writeOnnx');
  const { program, params } = model.inference({ ...options, rebuildWeights: false });
  return encodeOnnx(exportProgram(program, params, headerOf(model)));
}
