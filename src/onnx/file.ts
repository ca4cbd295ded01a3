/** ONNX files as plain, mutable data. */
import { EinloomError } from '../base/errors.js';
import { fileError, isPickle, type NameOptions, startsWith } from '../io/bytes.js';
import type { ByteSource } from '../io/source.js';
import { type ExternalData, loadExternalData, openerOf } from './external.js';
import { checkGraph, tensorsOf } from './graph.js';
import { liveModel } from './live.js';
import { MODEL, type ModelProto, type TensorProto } from './schema.js';
import { checkTensorSize, isExternal } from './tensors.js';
import { decodeMessage, encodedLength, encodeMessage, type Malformed } from './wire.js';

/** What an ONNX file is called, and how to get the weights that it keeps in other files. */
export interface OnnxDecodeOptions extends NameOptions {
  /** Gives the bytes of a file that the model names, if its weights are kept outside it. */
  externalData?: ExternalData;
  /** In place of `externalData`, for a file too large to hold: only the ranges of the tensors in use are read. */
  externalRanges?: (location: string) => ByteSource<Uint8Array>;
}

export const DECODE_OPTIONS = ['name', 'externalData', 'externalRanges'];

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

/** A model whose graph is checked, and whose tensors are not. They are views of the bytes, so leave those unchanged. */
export function parseOnnx(bytes: Uint8Array, name?: string): ModelProto {
  const format = otherFormat(bytes);
  if (format) throw fileError(name, `is ${format}`);
  const model = parse(bytes, name);
  if (!model.graph) throw fileError(name, 'is damaged, or is not an ONNX model: it has no graph');
  if (model.opsetImport.length === 0) throw fileError(name, 'is damaged or too old: it names no operator set');
  checkGraph(model.graph, name);
  return model;
}

function isAvailable(tensor: TensorProto): boolean {
  try {
    checkTensorSize(tensor);
    return !isExternal(tensor);
  } catch {
    return false;
  }
}

/**
 * The whole model, unless an unused tensor is damaged or in another file. Then, only the part that the outputs need.
 */
function readablePart(model: ModelProto, name?: string): ModelProto {
  const unavailable = tensorsOf(model).filter((tensor) => !isAvailable(tensor));
  if (unavailable.length === 0) return model;
  const live = liveModel(model, name);
  const used = new Set(tensorsOf(live));
  return unavailable.every((tensor) => used.has(tensor)) ? model : live;
}

/** Checks the tensors of a parsed model, and moves inside it the external data, from files of `externalSize` bytes. */
export function withTensors(
  parsed: ModelProto,
  options: OnnxDecodeOptions,
): { model: ModelProto; externalSize: number } {
  const { name, externalData, externalRanges } = options;
  const model = readablePart(parsed, name);
  const externalSize = loadExternalData(model, openerOf(externalData, externalRanges), name);
  for (const tensor of tensorsOf(model)) checkTensorSize(tensor, name);
  return { model, externalSize };
}

/** A checked model, with its external data inside it. */
export function decodeOnnx(bytes: Uint8Array, options: OnnxDecodeOptions = {}): ModelProto {
  return withTensors(parseOnnx(bytes, options.name), options).model;
}

/** The size of the file that `encodeOnnx` would give, found without copying any tensor. */
export const onnxLength = (model: ModelProto): number => encodedLength(MODEL, model);

/** Protobuf's limit on a message. */
const MAX_FILE_BYTES = 2 ** 31;

/** One file that holds all of the model, the fields that einloom does not know included. */
export function encodeOnnx(model: ModelProto): Uint8Array {
  const length = onnxLength(model);
  if (length < MAX_FILE_BYTES) return encodeMessage(MODEL, model);
  throw new EinloomError('memory', `The model takes ${length} bytes, and an ONNX file holds less than 2 GiB.`);
}
