/** A model as an ONNX file. */

import { EinloomError } from '../../base/errors.js';
import { checkFlag, checkOptions } from '../../base/options.js';
import { checkIsModel, type Model } from '../../nn/model.js';
import { encodeOnnx } from '../file.js';
import { headerOf } from '../origin.js';
import type { ModelProto } from '../schema.js';
import { exportProgram } from './program.js';
import { inferenceForOnnx } from './rebuilding.js';
import { patchedSource } from './source/changes.js';
import type { Patched } from './source/patch.js';

/** The options of `writeOnnx`. */
export interface WriteOnnxOptions {
  /** The outputs and activations that the file gives; by default, the model's outputs. */
  outputs?: readonly string[];
  /**
   * The batch size for which the order of each product of factors is chosen. If the batch is open, any other still
   * works.
   */
  batchSize?: number;
  /**
   * Whether layers with an algorithm of their own, such as an FFT, multiply by their whole weight instead. The graph
   * then computes it from the same parameters. By default only those do that would run far more slowly otherwise.
   */
  rebuildWeights?: boolean;
}

function checkOutputs(outputs: unknown): void {
  const isList = Array.isArray(outputs) && outputs.every((name) => typeof name === 'string');
  if (outputs === undefined || (isList && outputs.length > 0 && new Set(outputs).size === outputs.length)) return;
  throw new EinloomError('argument', '`outputs` must be a list of one or more different names.');
}

/**
 * The bytes of an ONNX file that predicts as the model does, with standard operators only. Factors stay factors, and
 * stored weights stay small. A model from `readOnnx` keeps the inputs, outputs and metadata of its file, and
 * its graph too if only weights have changed and no option is given.
 *
 * @param model Any model: built, imported, restructured or compressed.
 * @param options Which values the file gives, and the batch size to plan for.
 * @example
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 10 }) }), { inputs: { x: [1, 64] } });
 * const bytes = writeOnnx(model);
 */
export function writeOnnx(model: Model, options: WriteOnnxOptions = {}): Uint8Array {
  checkIsModel('writeOnnx', model);
  checkOptions(options, ['outputs', 'batchSize', 'rebuildWeights'], 'writeOnnx');
  checkFlag(options.rebuildWeights, 'rebuildWeights');
  checkOutputs(options.outputs);
  return encodeOnnx(exportModel(model, options).proto);
}

/** It has `replacements` if it is the model's own file with other weights. */
export type ExportedModel = { readonly proto: ModelProto } & Partial<Pick<Patched, 'replacements'>>;

/** Any option asks for a graph that is written anew. */
export function exportModel(model: Model, options: WriteOnnxOptions): ExportedModel {
  const own = Object.values(options).some((value) => value !== undefined) ? undefined : patchedSource(model);
  if (own) return { proto: own.model, replacements: own.replacements };
  const { program, params } = inferenceForOnnx(model, options);
  return { proto: exportProgram(program, params, headerOf(model)) };
}
