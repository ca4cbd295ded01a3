/** ONNX files as plain, mutable data. */
import { EinloomError } from '../../ir/errors.js';
import { fileError, isPickle, type NameOptions, startsWith } from '../bytes.js';
import { type ExternalData, loadExternalData } from './external.js';
import { checkGraph, tensorsOf } from './graph.js';
import { MODEL, type ModelProto } from './schema.js';
import { checkTensorSize } from './tensors.js';
import { decodeMessage, encodedLength, encodeMessage, type Malformed } from './wire.js';

export interface DecodeOptions extends NameOptions {
  /** Gives the bytes of a file that the model names, if its weights are kept outside it. */
  externalData?: ExternalData;
}

/** What a file is, if it is one that is often mistaken for a model. */
function otherFormat(bytes: Uint8Array): string | undefined {
  if (bytes.length === 0) return 'empty';
  if (startsWith(bytes, 'version https://git-lfs')) return 'a Git LFS pointer, in place of the model itself';
  if (startsWith(bytes, 'PK\x03\x04') || isPickle(bytes)) return 'a zip archive or a pickle. Export it to ONNX first';
  return undefined;
}

function parse(bytes: Uint8Array, name?: string): ModelProto {
  try {
    return decodeMessage(MODEL, bytes);
  } catch (error) {
    throw fileError(name, `is damaged, or is not an ONNX model: ${(error as Malformed).message}`);
  }
}

/** A checked model, with its external data inside it. Its tensors are views of the bytes, so leave those unchanged. */
export function decodeOnnx(bytes: Uint8Array, { name, externalData }: DecodeOptions = {}): ModelProto {
  if (externalData !== undefined && typeof externalData !== 'function')
    throw new EinloomError('argument', "`externalData` must be a function from a file's name to its bytes.");
  const format = otherFormat(bytes);
  if (format) throw fileError(name, `is ${format}`);
  const model = parse(bytes, name);
  if (!model.graph) throw fileError(name, 'is damaged, or is not an ONNX model: it has no graph');
  if (model.opsetImport.length === 0) throw fileError(name, 'is damaged or too old: it names no operator set');
  checkGraph(model.graph, name);
  loadExternalData(model, externalData, name);
  for (const tensor of tensorsOf(model)) checkTensorSize(tensor, name);
  return model;
}

/** The size of the file that `encodeOnnx` would give, found without copying any tensor. */
export const onnxLength = (model: ModelProto): number => encodedLength(MODEL, model);

/** One file that holds all of the model, the fields that einloom does not know included. */
export function encodeOnnx(model: ModelProto): Uint8Array {
  const length = onnxLength(model);
  if (length < 2 ** 31) return encodeMessage(MODEL, model);
  throw new EinloomError('memory', `The model takes ${length} bytes, and an ONNX file holds less than 2 GiB.`);
}
