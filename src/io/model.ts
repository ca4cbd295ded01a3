/**
 * A saved model is one safetensors file. Its tensors are the parameters, by name, and the optimizer's slots. Its
 * metadata holds the format's version, the program as a spec, and JSON for the rest: outputs, frozen names, layers and
 * training. An imported model also has the inputs, outputs and metadata of its ONNX file there, in base 64.
 */
import { base64Decode, base64Encode } from '@bufbuild/protobuf/wire';
import { EinloomError } from '../base/errors.js';
import type { Tensor } from '../base/tensor.js';
import { parseSpec } from '../ir/notation/spec.js';
import { sameShape } from '../ir/size.js';
import { boundInputs, nodeAt } from '../nn/graph.js';
import { checkIsModel, Model, type ModelContents } from '../nn/model.js';
import { checkReading, isRecord } from './bytes.js';
import type { Catalog } from './catalog.js';
import { safetensorsCatalog, writeSafetensors } from './safetensors.js';
import { isShape } from './safetensors-header.js';
import { type ByteSource, bytesSource, finish } from './source.js';

const VERSION = 1;
const KEYS = {
  version: 'einloom.model.version',
  spec: 'einloom.model.spec',
  rest: 'einloom.model',
  source: 'einloom.model.onnx',
};

type ModelDescription = Pick<ModelContents, 'outputs' | 'frozen' | 'layers'> & {
  training?: { optimizer: string; step: number; slots: string[] };
};

/**
 * Saves a model: it gives the bytes of a safetensors file that holds all of it, with its training state.
 *
 * @param model What to save. `readModel` opens it again.
 * @example
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 2 }) }), { inputs: { x: [1, 8] } });
 * writeFileSync('model.safetensors', writeModel(model));
 */
export function writeModel(model: Model): Uint8Array {
  checkIsModel('writeModel', model);
  const { outputs, frozen, training, contents } = model;
  const rest: ModelDescription = {
    outputs,
    frozen,
    layers: contents.layers,
    training: training && { ...training, slots: Object.keys(training.slots) },
  };
  const metadata = { [KEYS.version]: String(VERSION), [KEYS.spec]: model.spec, [KEYS.rest]: JSON.stringify(rest) };
  if (contents.source) metadata[KEYS.source] = base64Encode(contents.source.header);
  return writeSafetensors({ ...model.parameters, ...training?.slots }, { metadata });
}

/** Checks every field of a layer's record, since the methods that restructure a layer rely on them all. */
function isSound(layer: ModelContents['layers'][number]): boolean {
  const { kind, shape, window, inputs, outputs, std, structure, options, uses, hasAlgorithm, adapters = [] } = layer;
  const hasWindow = Array.isArray(window) && window.length > 0;
  return (
    ['dense', 'conv', 'embedding'].includes(kind) &&
    isShape(window) &&
    isShape([inputs, outputs, uses - 1]) &&
    sameShape([...window, inputs, outputs], shape) &&
    hasWindow === (kind === 'conv') &&
    isRecord(options) &&
    adapters.every((adapter) => isRecord(adapter.options) && isShape([adapter.seed])) &&
    typeof std === 'number' &&
    typeof structure === 'string' &&
    typeof uses === 'number' &&
    typeof hasAlgorithm === 'boolean'
  );
}

function checkLayers({ program, layers }: ModelContents): void {
  for (const layer of layers) {
    const { name, shape, uses } = layer;
    if (!isSound(layer) || !sameShape(nodeAt(program, layer, 'weight').shape, shape)) {
      throw new EinloomError('file', `The layer '${name}' does not fit the spec.`);
    }
    nodeAt(program, layer, 'product', uses);
  }
}

function modelOf(file: Catalog, isForTraining: boolean): Model {
  const { metadata } = file;
  const rest: ModelDescription = JSON.parse(metadata.get(KEYS.rest) as string);
  const { outputs, frozen, layers } = rest;
  const training = isForTraining ? rest.training : undefined;
  const names = new Set(file.names);
  const take = (name: string): [string, Tensor] => {
    if (!names.delete(name)) throw new EinloomError('file', `The tensor '${name}' is missing.`);
    return [name, finish(file.read(name, true)) as Tensor];
  };
  if (training && !(Number.isSafeInteger(training.step) && training.step >= 0))
    throw new EinloomError('file', 'The training step is not a count.');
  const state = training && {
    optimizer: String(training.optimizer),
    step: training.step,
    slots: Object.fromEntries(training.slots.map(take)),
  };
  const program = parseSpec(metadata.get(KEYS.spec) as string);
  const header = metadata.get(KEYS.source);
  const contents = {
    program,
    outputs: [...outputs],
    frozen: [...frozen],
    layers,
    parameters: Object.fromEntries(boundInputs(program).map(({ name }) => take(name))),
    training: state,
    source: header === undefined ? undefined : { header: base64Decode(header) },
  };
  checkLayers(contents);
  return new Model(contents);
}

/** Reads the parameters, the optimizer's slots if they are wanted, and no other tensor. */
export function modelIn(source: ByteSource<Uint8Array>, options: { name?: string; isForTraining: boolean }): Model {
  return modelInCatalog(finish(safetensorsCatalog(source, options.name)), options);
}

export function modelInCatalog(file: Catalog, options: { name?: string; isForTraining: boolean }): Model {
  const title = options.name ?? 'The file';
  const version = file.metadata.get(KEYS.version);
  if (version === undefined)
    throw new EinloomError('file', `${title} holds tensors, but no model. Read it with readSafetensors.`);
  if (Number(version) > VERSION) {
    throw new EinloomError(
      'file',
      `${title} is a model of format version ${version}, but this einloom reads up to ${VERSION}. Update einloom.`,
    );
  }
  try {
    if (version !== String(VERSION)) throw new EinloomError('file', `'${version}' is not a format version.`);
    return modelOf(file, options.isForTraining);
  } catch (cause) {
    if (cause instanceof EinloomError && cause.code === 'memory') throw cause;
    const detail = cause instanceof EinloomError ? cause.message : 'Its description cannot be read.';
    throw new EinloomError('file', `${title} is a damaged model. ${detail}`, { cause });
  }
}

/**
 * Opens a model that `writeModel` saved.
 *
 * @param bytes The whole file.
 * @param options `name` is what to call the file in errors.
 * @example
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 2 }) }), { inputs: { x: [1, 8] } });
 * readModel(writeModel(model)).outputs; // => ['y']
 */
export function readModel(bytes: Uint8Array, options: { name?: string } = {}): Model {
  checkReading(bytes, options, ['name'], 'readModel');
  return modelIn(bytesSource(bytes), { name: options.name, isForTraining: true });
}
