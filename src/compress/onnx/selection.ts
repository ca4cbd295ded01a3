/** Which weights of a file are to be compressed. */

import { EinloomError, suggestion } from '../../base/errors.js';
import { describeValue } from '../../base/tensor.js';
import { printable } from '../../io/bytes.js';
import { groupsOf } from '../../onnx/export/source/stages.js';
import { type Constant, isLookup, type WeightUse } from '../../onnx/export/source/weights.js';
import type { ModelProto } from '../../onnx/schema.js';
import { decodeTensor, isFloat, typeOf } from '../../onnx/tensors.js';
import { isAllFinite } from '../steps/checks.js';
import {
  describeSkipped,
  MAX_LISTED,
  reasonsToSkip,
  type SelectionOptions,
  type SkippedLayer,
  selectionOf,
} from '../steps/selection.js';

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
  if (uses.every(isLookup) && !isAllFinite(decodeTensor(stored)))
    return 'it is a table with values that are not finite';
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
  const reasons = reasonsToSkip(weights, { wanted, kept }, (weight) => obstacleTo(weight, model));
  const { chosen, skipped } = selectionOf(weights, reasons);
  const spoilt = chosen.find(({ stored }) => !isAllFinite(decodeTensor(stored)));
  if (spoilt)
    throw new EinloomError('file', `The weight '${printable(spoilt.name)}' holds a value that is not finite.`);
  if (chosen.length > 0) return { chosen, skipped };
  const none = 'No convolution, product, lookup or recurrence in it has a constant weight.';
  const why = weights.length > 0 ? describeSkipped(skipped) : [none];
  throw new EinloomError(
    'argument',
    ['The model has nothing to compress. The best possible ratio is 1.', ...why].join('\n'),
  );
}
