/**
 * A saved checkpoint is one safetensors file. It has the tensors of the saved full model under `model:`, and the scales
 * and the controller under `elastic:`. Its metadata holds the format's version, and JSON for the rest.
 */

import { EinloomError } from '../../../base/errors.js';
import { describeValue, elementCount, type Tensor } from '../../../base/tensor.js';
import { shapesOf } from '../../../decompose/diagram.js';
import { checkReading, fileError } from '../../../io/bytes.js';
import type { Catalog } from '../../../io/catalog.js';
import { modelInCatalog, writeModel } from '../../../io/model.js';
import { readSafetensors, safetensorsCatalog, writeSafetensors } from '../../../io/safetensors.js';
import { bytesSource, finish } from '../../../io/source.js';
import { sameShape } from '../../../ir/size.js';
import type { Tensors } from '../../../nn/hook.js';
import type { Model } from '../../../nn/model.js';
import { ElasticCheckpoint } from './checkpoint.js';
import { firstController } from './controller.js';
import { biasName, type CheckpointContents, type CheckpointRecord } from './deploy.js';
import { meanName, outputCount } from './drift.js';
import { FORMATS, factorNames } from './formats.js';
import { MAX_BITS, MIN_BITS } from './quantizer.js';
import { type ElasticLayer, isWithin, type LayerGroup, ProfileSpace, type SpaceDesign } from './space.js';

const VERSION = 1;
const KEYS = { version: 'einloom.elastic.version', rest: 'einloom.elastic' };
const MODEL = 'model:';

interface StoredDescription extends CheckpointRecord {
  /** The file calls the groups `menus`, and their settings `entries`. */
  readonly design: Omit<SpaceDesign, 'groups'> & {
    readonly menus: readonly { layers: LayerGroup['layers']; entries: LayerGroup['settings'] }[];
  };
  /** The metadata of the saved full model. */
  readonly metadata: Record<string, string>;
}

/**
 * The bytes of a safetensors file that holds the whole checkpoint, with its controller and its latency model.
 * @param checkpoint From `elasticCompression` or `readElasticCheckpoint`.
 * @example
 * const bytes = writeElasticCheckpoint(readElasticCheckpoint(readFileSync('elastic.safetensors')));
 */
export function writeElasticCheckpoint(checkpoint: ElasticCheckpoint): Uint8Array {
  if (!(checkpoint instanceof ElasticCheckpoint))
    throw new EinloomError(
      'argument',
      `writeElasticCheckpoint takes a checkpoint, but was given ${describeValue(checkpoint)}.`,
    );
  const { model, space, tensors, ...record } = checkpoint.contents;
  const saved = readSafetensors(writeModel(model), { keepStored: true });
  const { groups, ...quantization } = space.design;
  const menus = groups.map(({ layers, settings }) => ({ layers, entries: settings }));
  // The format also has each layer's drift as a product of three norms, which the first release needs to open it.
  const { inputs, errors } = record.norms;
  const count = outputCount(model, record.watched);
  const residuals = errors.map((row, at) => row.map((error) => Math.sqrt(count * error) / (inputs[at] || Infinity)));
  const norms = { jacobians: inputs.map(() => 1), residuals, ...record.norms };
  const rest: StoredDescription = {
    ...record,
    norms,
    design: { menus, ...quantization },
    metadata: Object.fromEntries(saved.metadata),
  };
  const own = Object.fromEntries([...saved.tensors].map(([name, value]) => [MODEL + name, value]));
  return writeSafetensors(
    { ...own, ...tensors },
    { metadata: { [KEYS.version]: String(VERSION), [KEYS.rest]: JSON.stringify(rest) } },
  );
}

function expect(isSound: boolean, what: string): void {
  if (!isSound) throw new EinloomError('file', `${what} missing or wrong.`);
}

const areAmounts = (values: readonly number[], length: number): boolean =>
  values.length === length && values.every((value) => Number.isFinite(value) && value >= 0);

function isLayerGroup({ layers, settings }: LayerGroup): boolean {
  const least = settings[0];
  const greatest = settings[settings.length - 1];
  const rises = (ranks: readonly number[], level: number, all: readonly (readonly number[])[]): boolean =>
    ranks.length === all[0].length &&
    ranks.every((rank, bond) => Number.isInteger(rank) && rank >= (all[level - 1]?.[bond] ?? 1));
  return (
    settings.every((setting) => Number.isInteger(setting.level) && Number.isInteger(setting.bits)) &&
    settings.every((setting) => isWithin(least, setting) && isWithin(setting, greatest)) &&
    isWithin({ level: 0, bits: MIN_BITS }, least) &&
    greatest.bits <= MAX_BITS &&
    layers.every(
      ({ format, ranks }) => FORMATS.includes(format) && ranks.length === greatest.level + 1 && ranks.every(rises),
    )
  );
}

/** The name and the shape of each factor and of its scales. */
function shapesIn(layer: ElasticLayer): [string, readonly number[]][] {
  return shapesOf(layer.diagram, layer.ranks[layer.ranks.length - 1]).flatMap((shape, at) => {
    const own = [factorNames(layer)[at], shape] as [string, number[]];
    const quantizer = layer.quantizers[at];
    const channels = quantizer?.perChannel ? shape[shape.length - 1] : 1;
    return quantizer ? [own, [quantizer.name, [layer.widths.length, channels]]] : [own];
  });
}

/** The scales, the controller and the mean inputs. No other tensor of the file is read. */
function tensorsIn(file: Catalog, model: Model, space: ProfileSpace): Tensors {
  const centered = space.layers.filter((layer) => file.names.includes(meanName(layer)));
  const shapes = [
    ...space.layers.flatMap(shapesIn),
    ...Object.entries(firstController(space.groups)).map(([name, { shape }]) => [name, shape] as const),
    ...centered.flatMap((layer) => [
      [meanName(layer), [elementCount(layer.shape.slice(0, -1))]] as const,
      [biasName(layer), [layer.outputs]] as const,
    ]),
  ];
  const tensors: Tensors = {};
  for (const [name, shape] of shapes) {
    if (file.names.includes(name) && !Object.hasOwn(model.parameters, name))
      tensors[name] = finish(file.read(name)) as Tensor;
    const value = (tensors[name] ?? model.parameters[name]) as Tensor | undefined;
    expect(
      value !== undefined && sameShape(value.shape, shape) && value.data.every(Number.isFinite),
      `The tensor '${name}' is`,
    );
  }
  return tensors;
}

function checkRecord({
  model,
  space,
  norms,
  latency,
  watched,
  original,
  originalLayers,
  skipped,
}: CheckpointContents): void {
  const count = space.layers.length;
  const hasErrors = space.layers.every(({ settings }, at) => areAmounts(norms.errors[at], settings.length));
  expect(hasErrors && areAmounts(norms.inputs, count), 'Its norms are');
  const prices = latency && [latency.overhead, ...latency.perByte, ...latency.perMultiplyAdd];
  expect(
    !latency || (latency.perByte.length === count && areAmounts(prices as number[], 2 * count + 1)),
    'Its latency model is',
  );
  const sizes = [original, ...originalLayers].flatMap(({ parameters, bytes, multiplyAdds }) => [
    parameters,
    bytes,
    multiplyAdds,
  ]);
  expect(areAmounts(sizes, 3 * (count + 1)) && Array.isArray(skipped), "The original's sizes are");
  expect(watched.length > 0 && watched.every((name) => model.outputs.includes(name)), 'Its outputs are');
}

function contentsOf(file: Catalog): CheckpointContents {
  const { design: stored, metadata, ...record }: StoredDescription = JSON.parse(file.metadata.get(KEYS.rest) as string);
  const { menus, ...quantization } = stored;
  const design = { groups: menus.map(({ layers, entries }) => ({ layers, settings: entries })), ...quantization };
  const own: Catalog = {
    names: file.names.flatMap((name) => (name.startsWith(MODEL) ? name.slice(MODEL.length) : [])),
    metadata: new Map(Object.entries(metadata)),
    read: (name, keepStored) => file.read(MODEL + name, keepStored),
  };
  const model = modelInCatalog(own, { name: 'Its full model', isForTraining: true });
  expect(design.groups.length > 0 && design.groups.every(isLayerGroup), 'Its menus are');
  const space = new ProfileSpace(model, design);
  const contents = { ...record, model, space, tensors: tensorsIn(file, model, space) };
  checkRecord(contents);
  return contents;
}

/**
 * Reads what `writeElasticCheckpoint` wrote.
 * @param bytes The whole file.
 * @param options `name` is what to call the file in errors.
 * @example
 * const profiles = readElasticCheckpoint(readFileSync('elastic.safetensors')).profiles();
 */
export function readElasticCheckpoint(bytes: Uint8Array, options: { name?: string } = {}): ElasticCheckpoint {
  checkReading(bytes, options, ['name'], 'readElasticCheckpoint');
  const file = finish(safetensorsCatalog(bytesSource(bytes), options.name));
  const version = file.metadata.get(KEYS.version);
  if (version === undefined) throw fileError(options.name, 'holds tensors, but no elastic checkpoint');
  if (Number(version) > VERSION)
    throw fileError(
      options.name,
      `is a checkpoint of format version ${Number(version)}, but this einloom reads up to ${VERSION}. Update einloom`,
    );
  try {
    expect(version === String(VERSION), 'Its format version is');
    return new ElasticCheckpoint(contentsOf(file));
  } catch (cause) {
    const detail = cause instanceof EinloomError ? cause.message : 'Its description cannot be read.';
    throw new EinloomError('file', `${fileError(options.name, 'is a damaged checkpoint').message} ${detail}`, {
      cause,
    });
  }
}
