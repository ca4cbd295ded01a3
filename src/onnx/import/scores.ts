/** Finds the scores behind the outputs that end in a softmax or an argmax, which show a change long before those do. */

import { product } from '../../ir/size.js';
import { transpose } from '../../ops/rearrange.js';
import { reshape } from '../../ops/reshape.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { opsetOf } from '../graph.js';
import { intOf, isStandard } from '../nodes.js';
import type { ModelProto } from '../schema.js';

const CHOOSING = ['Softmax', 'LogSoftmax', 'ArgMax'];
/** Before this opset, a softmax joins its axis with all that follow. */
const SINGLE_AXIS_OPSET = 13;

export interface Scores {
  readonly output: string;
  readonly value: string;
  /** That of the classes. */
  readonly axis: number;
  readonly isJoined: boolean;
}

export function scoresOf(model: ModelProto): Scores[] {
  const producers = new Map(model.graph.node.filter(isStandard).map((node) => [node.output[0], node]));
  const behind = (output: string, value: string): Scores | undefined => {
    const node = producers.get(value);
    if (node?.opType === 'Identity') return behind(output, node.input[0]);
    if (!node || !CHOOSING.includes(node.opType)) return undefined;
    const isJoined = node.opType !== 'ArgMax' && opsetOf(model) < SINGLE_AXIS_OPSET;
    const axis = intOf(node, 'axis') ?? (node.opType === 'ArgMax' ? 0 : isJoined ? 1 : -1);
    return behind(output, node.input[0]) ?? { output, value: node.input[0], axis, isJoined };
  };
  return model.graph.output.flatMap(({ name }) => behind(name, name) ?? []);
}

export function classesLast(x: Traced, { axis: given, isJoined }: Scores): Traced {
  const axis = (given + x.shape.length) % x.shape.length;
  if (isJoined) return reshape(x, [...x.shape.slice(0, axis), product(x.shape.slice(axis))]);
  return transpose(x, [...x.shape.map((_, at) => at).toSpliced(axis, 1), axis]);
}
