/** The weights of a model that are to be compressed, with what the graph says about them. */

import { EinloomError, suggestion } from '../../base/errors.js';
import { describeValue } from '../../base/tensor.js';
import { printable } from '../../io/bytes.js';
import { graphsOf, producersOf } from '../../onnx/graph.js';
import type { ModelProto } from '../../onnx/schema.js';
import { isFloat, type OnnxType, typeOf } from '../../onnx/tensors.js';
import type { SearchedWeight } from '../methods/search/form.js';
import { isAllFinite } from '../steps/checks.js';
import { reasonsToSkip, type SelectionOptions, type SkippedLayer, selectionOf } from '../steps/selection.js';
import { extentOf, hintsFor, type ValueShapes } from './shapes.js';
import { type Extent, groupsOf, unitExtent } from './stages.js';
import type { Storage } from './storage.js';
import { type Constant, isLookup, valuesOf, type WeightUse } from './weights.js';

/** The most weights that an error lists. */
export const MAX_LISTED = 8;

export interface OnnxLayer extends SearchedWeight, Storage {
  readonly constant: Constant;
  /** One for each use. */
  readonly extents: readonly Extent[];
}

const namesOf = ({ name, uses }: Constant): string[] => [name, ...uses.map(({ node }) => node.name)].filter(Boolean);

function named(weights: readonly Constant[], prefixes: readonly string[], option: string): Constant[] {
  if (!Array.isArray(prefixes) || prefixes.some((prefix) => typeof prefix !== 'string'))
    throw new EinloomError('argument', `\`${option}\` must be a list of names, but is ${describeValue(prefixes)}.`);
  return prefixes.flatMap((prefix) => {
    const matches = (name: string): boolean => ['.', '/'].some((mark) => (name + mark).startsWith(prefix + mark));
    const found = weights.filter((weight) => namesOf(weight).some(matches));
    if (prefix && found.length > 0) return found;
    const known = weights.slice(0, MAX_LISTED).map(({ name }) => `'${printable(name)}'`);
    const advice =
      suggestion(prefix, weights.flatMap(namesOf).map(printable)) ||
      ` Its weights are ${known.join(', ')}${weights.length > MAX_LISTED ? ` and ${weights.length - MAX_LISTED} more` : ''}.`;
    throw new EinloomError('name', `The model has no layer '${printable(prefix)}' to put in \`${option}\`.${advice}`);
  });
}

function obstacleTo(constant: Constant, model: ModelProto): string | undefined {
  const { stored, graph, uses } = constant;
  if (!isFloat(typeOf(stored.dataType))) return 'it is not of a floating-point type with 16 bits or more';
  if (stored.dims.includes(0)) return 'it is empty';
  if (uses.every(isLookup) && !isAllFinite(valuesOf(constant))) return 'it is a table with values that are not finite';
  if (graph !== model.graph && model.irVersion < 4) return 'it is inside a subgraph, in a file of IR version 3';
  const isSound = (use: WeightUse): boolean => use.shape[use.outputAxis] % groupsOf(use) === 0 && groupsOf(use) > 0;
  return uses.every(isSound) ? undefined : 'its groups do not divide its outputs';
}

/** The weights to treat, and the others with the reason. */
export function selectWeights(
  model: ModelProto,
  weights: readonly Constant[],
  options: SelectionOptions,
): { chosen: Constant[]; skipped: SkippedLayer[] } {
  const wanted = options.layers === undefined ? weights : named(weights, options.layers, 'layers');
  const kept = named(weights, options.keep ?? [], 'keep');
  return selectionOf(
    weights,
    reasonsToSkip(weights, { wanted, kept }, (weight) => obstacleTo(weight, model)),
  );
}

export function layersOf(
  model: ModelProto,
  weights: readonly Constant[],
  shapes: ValueShapes,
  bits?: number,
): OnnxLayer[] {
  const producers = producersOf(graphsOf(model).flatMap(({ node }) => node));
  return weights.map((constant) => {
    const tensor = valuesOf(constant);
    const [{ inputAxis, outputAxis }] = constant.uses;
    if (!isAllFinite(tensor))
      throw new EinloomError('file', `The weight '${printable(constant.name)}' holds a value that is not finite.`);
    const extents = constant.uses.map((use) => extentOf(use, shapes) ?? unitExtent(use));
    const type = typeOf(constant.stored.dataType) as OnnxType;
    const hints = hintsFor(constant, producers, shapes);
    return { constant, tensor, inputAxis, outputAxis, hints, extents, type, bits };
  });
}
