/** The values by which a small model is compared with its original. */

import { EinloomError } from '../../base/errors.js';
import { endNamed } from '../../nn/graph.js';
import { scoresName } from '../../nn/layer.js';
import type { Model } from '../../nn/model.js';
import { TINY } from '../../nn/statistics.js';
import { maximum, square, sub } from '../../ops/elementwise.js';
import { mean } from '../../ops/reduce.js';
import type { Traced } from '../../runtime/trace/traced.js';

const isScores = (name: string): boolean => name.endsWith(scoresName(''));

/** For each output, its scores if the model has those, or else itself if it is of floats. */
const signalsIn = (model: Model): string[] =>
  model.outputs.flatMap((name) => {
    if (model.activations.includes(scoresName(name))) return scoresName(name);
    return endNamed(model.contents.program, name).node.dtype === 'i32' ? [] : name;
  });

export const hasSignals = (model: Model): boolean => signalsIn(model).length > 0;

export function signalsOf(model: Model): readonly string[] {
  if (hasSignals(model)) return signalsIn(model);
  throw new EinloomError('argument', 'The model has only integer outputs, so it needs a `loss`.');
}

/** Scores lose their mean, since a softmax does not see what they all have in common. */
export function comparable(name: string, x: Traced): Traced {
  return isScores(name) ? sub(x, mean(x, { axis: -1, keepDims: true })) : x;
}

export const meanSquare = (x: Traced): Traced => maximum(mean(square(x)), TINY);
