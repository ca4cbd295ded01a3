/** The values by which a small model is compared with its original: the outputs, before any last softmax or argmax. */

import { elementCount } from '../../base/tensor.js';
import { opsetOf } from '../../onnx/graph.js';
import { intOf, isStandard } from '../../onnx/nodes.js';
import type { ModelProto } from '../../onnx/schema.js';
import { cast, div, equal, maximum, square, sub } from '../../ops/elementwise.js';
import { transpose } from '../../ops/rearrange.js';
import { argmax, mean } from '../../ops/reduce.js';
import { reshape } from '../../ops/reshape.js';
import { addAll } from '../../ops/totals.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { TINY } from '../steps/statistics.js';

export interface Signal {
  readonly value: string;
  /**
   * If the graph takes it for the scores of classes: their axis. Before opset 13, a softmax joins all that follow it.
   */
  readonly classes?: { readonly axis: number; readonly isJoined: boolean };
}

export function signalsOf(model: ModelProto): Signal[] {
  const producers = new Map(model.graph.node.filter(isStandard).map((node) => [node.output[0], node]));
  const traced = (signal: Signal): Signal => {
    const node = producers.get(signal.value);
    if (node?.opType === 'Identity') return traced({ ...signal, value: node.input[0] });
    if (!node || !['Softmax', 'LogSoftmax', 'ArgMax'].includes(node.opType)) return signal;
    const isJoined = node.opType !== 'ArgMax' && opsetOf(model) < 13;
    const axis = intOf(node, 'axis') ?? (node.opType === 'ArgMax' ? 0 : isJoined ? 1 : -1);
    return traced({ value: node.input[0], classes: { axis, isJoined } });
  };
  return [
    ...new Map(model.graph.output.map(({ name }) => traced({ value: name })).map((own) => [own.value, own])).values(),
  ];
}

/**
 * A matrix with a column for each class. Without a softmax, those are taken to be an image's channels, or the last
 * axis.
 */
function asScores(x: Traced, { classes }: Signal): Traced {
  const rank = x.shape.length;
  const axis = ((classes?.axis ?? (rank > 3 ? 1 : -1)) + rank) % rank;
  if (classes?.isJoined) return reshape(x, [elementCount(x.shape.slice(0, axis) as number[]), -1]);
  const order = x.shape.map((_, at) => at).toSpliced(axis, 1);
  return reshape(transpose(x, [...order, axis]), [-1, x.shape[axis]]);
}

/** A signal in f32. Scores lose their mean, since a softmax does not see what they all have in common. */
export function comparable(x: Traced, signal: Signal): Traced {
  if (!signal.classes) return cast(x, 'f32');
  const scores = cast(asScores(x, signal), 'f32');
  return sub(scores, mean(scores, { axis: 1, keepDims: true }));
}

export const meanSquare = (x: Traced): Traced => maximum(mean(square(x)), TINY);

/** For one batch: the loss to distil by, and the terms of a `Fidelity`. */
export function compared(
  signals: readonly Signal[],
  own: readonly Traced[],
  taught: readonly Traced[],
): Record<string, Traced> {
  const terms = signals.map((signal, at) => {
    const [near, exact] = [own[at], taught[at]].map((x) => comparable(x, signal));
    const distance = mean(square(sub(near, exact)));
    const size = meanSquare(exact);
    return { loss: div(distance, size), [`distance${at}`]: distance, [`size${at}`]: size };
  });
  const result = Object.assign({}, ...terms, { loss: addAll(terms.map(({ loss }) => loss)) });
  const scores = own[0].shape.length > 1 ? [own[0], taught[0]].map((x) => asScores(x, signals[0])) : [];
  if (!((scores[0]?.shape[1] as number) > 1)) return result;
  const [chosen, right] = scores.map((x) => argmax(x, { axis: 1 }));
  return { ...result, agreement: cast(mean(equal(chosen, right)), 'f32') };
}
