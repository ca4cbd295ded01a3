/**
 * A model's adapters without the model, as one safetensors file. Its tensors are the adapters' parameters. Its metadata
 * holds the format's version, and JSON with the seed and, for each layer, its kind, its shape and how its adapters are
 * made. The frozen random factors of VeRA and TeRA are drawn again from the seed.
 */
import { EinloomError, suggestion } from '../base/errors.js';
import type { Tensor } from '../base/tensor.js';
import { formatShape, sameShape } from '../ir/size.js';
import { restructure } from '../nn/create.js';
import { freezeExceptAdapters, hiraWeight, loraWeight, teraWeight, veraWeight } from '../nn/families/adapters.js';
import type { AdapterRecipe, Layer } from '../nn/layer.js';
import { checkIsModel, type Model } from '../nn/model.js';
import { adapterCount, adapterScope } from '../nn/overlay.js';
import { type Parameter, Registry, Scope } from '../nn/scope.js';
import type { Structure } from '../nn/structure.js';
import { checkReading, fileError, isRecord, listed, type NameOptions, parseJson, printable, titleOf } from './bytes.js';
import { readSafetensors, writeSafetensors } from './safetensors.js';
import { isShape } from './safetensors-header.js';

const VERSION = 1;
const KEYS = { version: 'einloom.adapters.version', description: 'einloom.adapters' };

const FAMILIES = new Map<string, (options: never) => Structure>(
  Object.entries({ loraWeight, hiraWeight, veraWeight, teraWeight }),
);

interface AdaptedLayer extends Pick<Layer, 'name' | 'kind' | 'shape'> {
  readonly adapters: readonly AdapterRecipe[];
}

interface Description {
  readonly seed: number;
  readonly layers: readonly AdaptedLayer[];
}

function structureOf({ family, options }: AdapterRecipe): Structure {
  const create = FAMILIES.get(family);
  if (create) return create(options as never);
  throw new EinloomError('file', `There is no adapter '${printable(String(family))}'.`);
}

/** The parameters that these layers' adapters start with. */
function firstValues(layers: readonly Layer[], seed: number): Registry['declared'] {
  const registry = new Registry(seed);
  for (const layer of layers) {
    for (const [depth, recipe] of (layer.adapters ?? []).entries())
      structureOf(recipe).adapter?.create(new Scope(registry, layer.name).at(adapterScope(depth)), layer);
  }
  return registry.declared;
}

const isSame = (a: Parameter, b: Parameter): boolean =>
  a.data.length === b.data.length && a.data.every((value, at) => value === b.data[at]);

function adaptedLayers(model: Model): Layer[] {
  const layers = model.layers.filter((layer) => adapterCount(layer) > 0);
  if (layers.length === 0)
    throw new EinloomError('argument', 'The model has no adapters. Attach them with `restructure`.');
  const unknown = layers.find((layer) => layer.adapters?.length !== adapterCount(layer));
  if (!unknown) return layers;
  const problem = `The model does not record how the adapter of '${unknown.name}' was made, as those of older files do not`;
  throw new EinloomError('unsupported', `${problem}. Save it whole, with writeModel.`);
}

function checkOnlyAdaptersTrained({ training, parameters, frozen }: Model, own: ReadonlyMap<string, unknown>): void {
  const others = Object.keys(parameters).filter((name) => !own.has(name) && !frozen.includes(name));
  if (!training || others.length === 0) return;
  const advice = 'Save it whole with writeModel, or pass freezeExceptAdapters(model) to leave those out';
  throw new EinloomError('argument', `The model has also trained ${listed(others)}, which are no adapters. ${advice}.`);
}

/**
 * The bytes of a safetensors file that holds a model's adapters and none of its other weights.
 *
 * @param model A model with LoRA, HiRA, VeRA or TeRA on some layers.
 * @example
 * const base = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 8 }) }), { inputs: { x: [1, 8] } });
 * const adapted = await restructure(base, { fc: loraWeight({ rank: 2 }) });
 * writeFileSync('adapters.safetensors', writeAdapters(adapted));
 */
export function writeAdapters(model: Model): Uint8Array {
  checkIsModel('writeAdapters', model);
  const layers = adaptedLayers(model);
  const seed = layers[0].adapters?.[0].seed ?? 0;
  const first = firstValues(layers, seed);
  checkOnlyAdaptersTrained(model, first);
  const stored = [...first].filter(
    ([name, { value, isFrozen }]) => !isFrozen || !isSame(value, model.parameters[name]),
  );
  const description: Description = {
    seed,
    layers: layers.map(({ name, kind, shape, adapters = [] }) => ({
      name,
      kind,
      shape,
      adapters: adapters.map(({ family, options }) => ({ family, options })),
    })),
  };
  const metadata = { [KEYS.version]: String(VERSION), [KEYS.description]: JSON.stringify(description) };
  return writeSafetensors(new Map(stored.map(([name]) => [name, model.parameters[name]])), { metadata });
}

function isDescription(value: unknown): value is Description {
  const isLayer = (layer: unknown): boolean =>
    isRecord(layer) &&
    typeof layer.name === 'string' &&
    typeof layer.kind === 'string' &&
    isShape(layer.shape) &&
    Array.isArray(layer.adapters) &&
    layer.adapters.length > 0 &&
    layer.adapters.every((recipe) => isRecord(recipe) && isRecord(recipe.options));
  return isRecord(value) && isShape([value.seed]) && Array.isArray(value.layers) && value.layers.every(isLayer);
}

function descriptionIn(metadata: ReadonlyMap<string, string>, name?: string): Description {
  const version = metadata.get(KEYS.version);
  if (version === undefined) throw fileError(name, 'holds tensors, but is not a file that writeAdapters wrote');
  if (Number(version) > VERSION)
    throw fileError(
      name,
      `has adapters of format version ${version}, but this einloom reads up to ${VERSION}. Update einloom`,
    );
  const description = parseJson(metadata.get(KEYS.description) ?? 'null', name);
  if (version === String(VERSION) && isDescription(description) && description.layers.length > 0) return description;
  throw fileError(name, `has damaged '${KEYS.description}' metadata`);
}

function checkFits({ layers }: Model, wanted: readonly AdaptedLayer[], title: string): void {
  const adapted = layers.find((layer) => adapterCount(layer) > 0);
  if (adapted) {
    const advice = 'Give the model that the adapters were attached to, or call mergeAdapters first';
    throw new EinloomError('argument', `The model has an adapter on '${adapted.name}' already. ${advice}.`);
  }
  const byName = new Map(layers.map((layer) => [layer.name, layer]));
  for (const { name, kind, shape } of wanted) {
    const layer = byName.get(name);
    const start = `${title} is for another model: it adapts '${printable(name)}'`;
    if (!layer) throw new EinloomError('name', `${start}, which this one lacks.${suggestion(name, byName.keys())}`);
    if (layer.kind === kind && sameShape(layer.shape, shape)) continue;
    const found = `${layer.kind} ${formatShape(layer.shape)}`;
    throw new EinloomError('shape', `${start} as ${printable(kind)} ${formatShape(shape)}, but here that is ${found}.`);
  }
}

/** Each rank is a size of some tensor, unless it is TeRA's limit. A damaged one could take very long to draw. */
function checkRanks({ layers }: Description, tensors: ReadonlyMap<string, Tensor>): void {
  const sizes = new Set<unknown>([...tensors.values()].flatMap(({ shape }) => shape));
  for (const { family, options } of layers.flatMap(({ adapters }) => adapters)) {
    const { rank = [] } = options as { rank?: unknown };
    const isLimit = family === 'teraWeight' && typeof rank === 'number';
    if (!isLimit && ![rank].flat().every((size) => sizes.has(size)))
      throw new EinloomError('file', 'A rank is not that of its tensors.');
  }
}

async function attach(
  base: Model,
  { layers, seed }: Description,
  tensors: ReadonlyMap<string, Tensor>,
): Promise<Model> {
  let model = base;
  const missing: string[] = [];
  for (let depth = 0; layers.some(({ adapters }) => depth < adapters.length); depth++) {
    const level = layers.filter(({ adapters }) => depth < adapters.length);
    const before = model.parameters;
    const structures = level.map(({ name, adapters }) => [name, structureOf(adapters[depth])]);
    model = await restructure(model, Object.fromEntries(structures), { seed });
    const frozen = new Set(model.frozen);
    const added = Object.keys(model.parameters).filter((name) => !Object.hasOwn(before, name) && !frozen.has(name));
    missing.push(...added.filter((name) => !tensors.has(name)));
  }
  if (missing.length > 0) throw new EinloomError('file', `It lacks ${listed(missing)}.`);
  const bases = new Set(layers.map(({ name }) => `${name}.base`));
  const foreign = [...tensors.keys()].filter((name) => Object.hasOwn(base.parameters, name) || bases.has(name));
  if (foreign.length > 0) throw new EinloomError('file', `It has ${listed(foreign)}, which are no adapters.`);
  return freezeExceptAdapters(model.with({ parameters: Object.fromEntries(tensors) }));
}

/**
 * A model with the adapters that `writeAdapters` saved, in which only they train.
 *
 * @param model The base. Its adapted layers must have the same names and shapes, and may be compressed in any way.
 * @param bytes The file.
 * @param options `name` is what to call the file in errors.
 * @example
 * const base = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 8 }) }), { inputs: { x: [1, 8] } });
 * const adapted = await restructure(base, { fc: loraWeight({ rank: 2 }) });
 * const loaded = await readAdapters(base, writeAdapters(adapted));
 * loaded.count().parameters; // => 32
 */
export async function readAdapters<Input extends string, Output extends string>(
  model: Model<Input, Output>,
  bytes: Uint8Array,
  options: NameOptions = {},
): Promise<Model<Input, Output>> {
  checkIsModel('readAdapters', model);
  checkReading(bytes, options, ['name'], 'readAdapters');
  const { tensors, metadata } = readSafetensors(bytes, options);
  const description = descriptionIn(metadata, options.name);
  const title = titleOf(options.name);
  checkFits(model, description.layers, title);
  try {
    checkRanks(description, tensors);
    return (await attach(model, description, tensors)) as Model<Input, Output>;
  } catch (cause) {
    if (!(cause instanceof EinloomError) || cause.code === 'memory') throw cause;
    throw new EinloomError('file', `${title} has damaged adapters. ${cause.message}`, { cause });
  }
}
