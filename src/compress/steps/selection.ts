/** Which layers a method treats, and why it leaves the others. */
import { EinloomError, suggestion } from '../../base/errors.js';
import { describeValue } from '../../base/tensor.js';
import { printable } from '../../io/bytes.js';
import type { Layer } from '../../nn/layer.js';
import type { Model } from '../../nn/model.js';

/** A name stands also for the layers whose names begin with it and a dot. */
export interface SelectionOptions {
  /** The layers to treat; all by default. */
  layers?: readonly string[];
  /** The layers to leave as they are. */
  keep?: readonly string[];
}

export const SELECTION_OPTIONS = ['layers', 'keep'];

/** A layer that a method left as it was. */
export interface SkippedLayer {
  readonly name: string;
  readonly reason: string;
}

/** The most layers that an error lists. */
export const MAX_LISTED = 8;

export const describeSkipped = (skipped: readonly SkippedLayer[]): string[] =>
  skipped.slice(0, MAX_LISTED).map(({ name, reason }) => `'${printable(name)}' cannot change: ${reason}.`);

export interface Selection {
  readonly chosen: readonly Layer[];
  readonly skipped: readonly SkippedLayer[];
}

/** Why a method cannot treat a layer, if it cannot. */
export type Obstacle = (layer: Layer) => string | undefined;

/** What stands in the way of most methods, which see a weight as a map from all its inputs to all its outputs. */
export const usualObstacle: Obstacle = ({ kind, options }) => {
  if (kind === 'embedding') return 'it is an embedding';
  return (options.groups ?? 1) > 1 ? 'it is a grouped convolution' : undefined;
};

/** The layers that the names in an option stand for. */
export function layersNamed({ layers }: Model, prefixes: readonly string[], option: string): Layer[] {
  if (!Array.isArray(prefixes))
    throw new EinloomError('argument', `\`${option}\` must be a list of names, but is ${describeValue(prefixes)}.`);
  return prefixes.flatMap((prefix) => {
    const found = layers.filter(({ name }) => name === prefix || name.startsWith(`${prefix}.`));
    if (found.length > 0) return found;
    const advice = suggestion(
      String(prefix),
      layers.map(({ name }) => name),
    );
    throw new EinloomError('name', `\`${option}\` names '${prefix}', but the model has no such layer.${advice}`);
  });
}

/** An option's value for each layer that has one: the same for all, or by name, where a longer name prevails. */
export function byLayer(
  model: Model,
  values: number | Readonly<Record<string, number>> | undefined,
  option: string,
  check: (value: unknown, name: string) => void,
): Map<string, number> {
  if (typeof values !== 'object' || values === null || Array.isArray(values)) {
    check(values, option);
    return new Map(values === undefined ? [] : model.layers.map(({ name }) => [name, values as number]));
  }
  const entries = Object.entries(values).sort(([a], [b]) => a.length - b.length);
  for (const [prefix, value] of entries) check(value ?? null, `${option}.${prefix}`);
  return new Map(
    entries.flatMap(([prefix, value]) => layersNamed(model, [prefix], option).map(({ name }) => [name, value])),
  );
}

/** For each of `all`, why it is not treated: by the options, or else by the method. */
export function reasonsToSkip<T>(
  all: readonly T[],
  { wanted, kept }: Record<'wanted' | 'kept', readonly T[]>,
  obstacle: (item: T) => string | undefined,
): (string | undefined)[] {
  return all.map((item) => {
    if (kept.includes(item)) return 'it is in `keep`';
    return wanted.includes(item) ? obstacle(item) : 'it is not in `layers`';
  });
}

/** Those with no reason to be skipped, and the others with theirs. */
export function selectionOf<T extends { readonly name: string }>(
  all: readonly T[],
  reasons: readonly (string | undefined)[],
): { chosen: T[]; skipped: SkippedLayer[] } {
  return {
    chosen: all.filter((_, at) => reasons[at] === undefined),
    skipped: all.flatMap(({ name }, at) => (reasons[at] === undefined ? [] : { name, reason: reasons[at] })),
  };
}

/** In the model's order. It is an error if no layer is left. */
export function selectLayers(
  caller: string,
  model: Model,
  options: SelectionOptions,
  obstacle = usualObstacle,
): Selection {
  const wanted = options.layers === undefined ? model.layers : layersNamed(model, options.layers, 'layers');
  const kept = layersNamed(model, options.keep ?? [], 'keep');
  const own = reasonsToSkip(model.layers, { wanted, kept }, obstacle);
  // A weight that is another's takes no room, so factors of its own would only add to the model.
  const tie = ({ parameters }: Layer, at: number): string | undefined => {
    const owner = model.layers.find(
      (other, k) => k < at && own[k] && other.parameters.some((name) => parameters.includes(name)),
    );
    return owner && `its weight is tied to that of '${owner.name}', and \`layers\` does not name it`;
  };
  const reasons = model.layers.map((layer, at) => own[at] ?? (options.layers ? undefined : tie(layer, at)));
  const { chosen, skipped } = selectionOf(model.layers, reasons);
  if (chosen.length > 0) return { chosen, skipped };
  const why = skipped.map(({ name, reason }) => `\n  '${name}': ${reason}`).join('');
  throw new EinloomError('argument', `${caller} has no layer to treat.${why}`);
}
