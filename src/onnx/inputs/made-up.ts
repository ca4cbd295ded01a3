/** Inputs to run a file's graph on when there are no real ones. */

import { createRandom } from '../../base/random.js';
import { elementCount, type Tensor } from '../../base/tensor.js';
import type { Data } from '../../nn/batches.js';
import { constantsOf } from '../export/source/weights.js';
import { graphsOf, producersOf, requiredInputs } from '../graph.js';
import { declaredSizes, declaredType } from '../nodes.js';
import type { ModelProto, NodeProto } from '../schema.js';
import { decodeTensor, isFloat } from '../tensors.js';
import { batchAxisOf } from './examples.js';

/** What to try for sizes that the file leaves open, until the graph takes one. */
export const OPEN_SIZES = [128, 256, 512, 32, 16384];
/** The most examples, and the most numbers in one input. */
const MAX_EXAMPLES = 64;
const MAX_VALUES = 2 ** 20;
/** One example with more numbers than this is not made up. */
const MAX_EXAMPLE_VALUES = 2 ** 24;
/** One to guess from, one to choose by and one to report on. */
const MIN_EXAMPLES = 3;
/** The lengths of the patches that are added up, and the spread of each in one example after another. */
const PATCHES = [1, 4, 16];
const SPREADS = [0.5, 0.15, 0.5, 0.025];
/** How far back from a lookup or a comparison an input is looked for. */
const MAX_DEPTH = 4;

/** Noise in patches of several sizes along the last two axes, which is more like a picture or a sound than white noise is. */
function patchy(shape: readonly number[], random: () => number): Float32Array {
  const width = shape[shape.length - 1] ?? 1;
  const height = shape.length > 3 ? shape[shape.length - 2] : 1;
  const data = new Float32Array(elementCount(shape));
  for (const length of shape.length > 1 ? PATCHES : [1]) {
    const patches = new Float32Array(data.length);
    for (let at = 0; at < data.length; at++) {
      const corner = at - ((at % width) % length) - width * ((Math.floor(at / width) % height) % length);
      const spread = SPREADS[Math.floor((at * (shape[0] ?? 1)) / data.length) % SPREADS.length];
      patches[at] = corner === at ? (2 * random() - 1) * spread : patches[corner];
      data[at] += patches[at];
    }
  }
  return data;
}

/** The constants that nodes of a type take beside a value that comes from this input. */
function constantsBeside(model: ModelProto, input: string, opType: string) {
  const graphs = graphsOf(model);
  const nodes = graphs.flatMap(({ node }) => node);
  const producers = producersOf(nodes);
  const comesFrom = (name: string | undefined, depth = 0): boolean =>
    name === input || (depth < MAX_DEPTH && comesFrom(producers.get(name ?? '')?.input[0], depth + 1));
  const isReader = (node: NodeProto): boolean => node.opType === opType && node.input.some((name) => comesFrom(name));
  const read = new Set(nodes.filter(isReader).flatMap((node) => (opType === 'Gather' ? node.input[0] : node.input)));
  return graphs.flatMap(constantsOf).flatMap(({ name, stored }) => (read.has(name) ? stored : []));
}

/** Integers are ids in the shortest table that they look up. Others are what they are compared with, or 1, as in a mask. */
function integersFor(model: ModelProto, input: string, count: number, random: () => number): Int32Array {
  const tables = constantsBeside(model, input, 'Gather').map(({ dims }) => dims[0]);
  if (tables.length > 0) return Int32Array.from({ length: count }, () => random() * Math.min(...tables));
  const compared = count === 1 ? constantsBeside(model, input, 'Equal').at(0) : undefined;
  return new Int32Array(count).fill(compared ? decodeTensor(compared).data[0] : 1);
}

/** In the form of calibration inputs. Nothing if an input has no shape, or would be huge. */
export function madeUpInputs(model: ModelProto, openSize: number, seed: number, most = MAX_EXAMPLES): Data | undefined {
  const random = createRandom(seed);
  const inputs = requiredInputs(model.graph);
  const declared = inputs.map(declaredSizes);
  if (inputs.length === 0 || declared.includes(undefined)) return undefined;
  const all = declared as number[][];
  const first = Math.max(
    0,
    all.findIndex(({ length }) => length > 0),
  );
  const axes = all.map((sizes, at) => batchAxisOf(sizes, at === first));
  const shapes = all.map((sizes, at) => sizes.map((size, axis) => size || (axis === axes[at] ? 1 : openSize)));
  const largest = Math.max(...shapes.map(elementCount));
  if (largest > MAX_EXAMPLE_VALUES) return undefined;
  const runs = Math.max(MIN_EXAMPLES, Math.min(most, MAX_EXAMPLES, Math.floor(MAX_VALUES / largest)));
  const tensors = inputs.map(({ name }, at): [string, Tensor] => {
    const single = shapes[at];
    const isSetting = single.length === 0 && inputs.length > 1;
    const isStacked = all[at][axes[at]] !== 0 && single[0] !== shapes[first][0];
    const many = isStacked || single.length === 0 ? [runs, ...single] : single.with(axes[at], runs * single[axes[at]]);
    const shape = isSetting ? [] : many;
    const isReal = isFloat(declaredType(inputs[at]));
    return [
      name,
      { shape, data: isReal ? patchy(shape, random) : integersFor(model, name, elementCount(shape), random) },
    ];
  });
  return Object.fromEntries(tensors);
}
