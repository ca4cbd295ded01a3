/** Maxima and means over sliding windows as MaxPool and AveragePool. */

import { contract, filled, view } from '../../ir/build.js';
import { type Index, type IndexMap, isStrided, plain, plainIndex, volume } from '../../ir/index-map.js';
import { isView, type Node, type Operand } from '../../ir/node.js';
import type { GraphWriter } from './graph.js';
import { among, cutAround, groupsOf, type Labeled, labeled, without, withoutUnits } from './labeled.js';
import { match } from './matching.js';
import { asOperator, type Idiom, type Operator } from './operators.js';
import { attributesOf, padsOf, readUnder, type Slide, slidesOf, tapsOf, underWindows } from './windows.js';

type PoolOperator = 'MaxPool' | 'AveragePool';

/** A pool's padding must be shorter than its window. */
function poolPadsOf(slide: Slide): ReturnType<typeof padsOf> {
  const pads = padsOf(slide);
  return pads?.every((size) => size < (slide.tap.size as number)) ? pads : undefined;
}

/** What a pool's windows hold where they leave the image: zeros, or nothing that counts. */
type Border = 'zeros' | 'ignored';

/** The greatest or the mean of each window. */
function pooled(graph: GraphWriter, op: PoolOperator, x: Labeled, slides: readonly Slide[], border: Border): Labeled {
  const wholes = slides.map(({ whole }) => whole);
  const free = cutAround(groupsOf(x), wholes).filter((group) => among(group, wholes).length === 0);
  const padding = (slide: Slide): ReturnType<typeof padsOf> => {
    const pads = poolPadsOf(slide);
    return op === 'MaxPool' && border === 'zeros' && pads?.some(Boolean) ? undefined : pads;
  };
  const channels = free[1] ?? [];
  const fill = border === 'zeros' ? 0 : -Infinity;
  const { name, batch, positions, geometry } = underWindows(graph, x, channels, slides, padding, fill);
  const attributes = attributesOf(geometry);
  const countsZeros = op === 'AveragePool' && border === 'zeros' && attributes.pads !== undefined;
  const result = graph.node(op, [name], {
    kernel_shape: tapsOf(geometry).map(volume) as number[],
    ...attributes,
    count_include_pad: countsZeros ? 1 : undefined,
  });
  return labeled(result, 'float32', [batch, channels, ...positions]);
}

/** A view of windows: the tensor under it, how it reads that, and its axes that are not taps. */
interface Patches extends Operand {
  readonly indices: readonly Index[];
  readonly kept: readonly Index[];
  readonly slides: readonly Slide[];
}

function asPatches(node: Node, reduced: readonly number[]): Patches | undefined {
  if (node.kind !== 'contract' || !isView(node) || !node.result.every(plainIndex)) return undefined;
  const [operand] = node.operands;
  const indices = node.result.map(plainIndex) as Index[];
  const taps = indices.filter((_, axis) => reduced.includes(axis));
  const kept = without(indices, taps);
  const slides = slidesOf(operand.axes, operand.node.shape, kept, taps);
  const isCovered = withoutUnits(taps).every((index) => slides.some(({ tap }) => tap === index));
  const hasWindow = slides.some(({ axis }) => operand.axes[axis].terms.length === 2);
  return isCovered && hasWindow ? { ...operand, indices, kept, slides } : undefined;
}

/**
 * Whether `counted` marks or counts what is not padding, as `ops/pool.ts` does, and only the slides have any.
 * `examples` is 1 if the program was given one more batch axis afterward.
 */
function ignoresBorder(op: PoolOperator, patches: Patches, counted: Node, examples: 0 | 1): boolean {
  const { node, axes, indices, kept, slides } = patches;
  const spatial = axes.slice(examples + 1, -1);
  const isSound = (indexMap: IndexMap, axis: number): boolean =>
    slides.some((slide) => slide.axis === axis) ? spatial.includes(indexMap) : isStrided(indexMap, node.shape[axis]);
  if (!axes.every(isSound) || kept.length !== axes.length) return false;
  const ones = filled(1, node.shape.slice(examples + 1, -1), 'f32');
  const positions = kept.slice(examples + 1, -1).map(plain);
  const all = op === 'MaxPool' ? indices : kept;
  const own = all.slice(examples);
  const single =
    op === 'MaxPool'
      ? view(ones, spatial, own)
      : view(contract([{ node: ones, axes: spatial }], positions), positions, own);
  return (
    match(view(single, own.map(plain), all), counted) !== undefined && (op === 'MaxPool' || slides.every(poolPadsOf))
  );
}

/** `node` as a pool, if it reduces these axes of a view of windows. With `counted`, its border is to be ignored. */
export function poolOf(
  node: Node,
  op: PoolOperator,
  source: Node,
  reduced: readonly number[],
  counted?: Node,
): Idiom | undefined {
  const patches = asPatches(source, reduced);
  if (!patches) return undefined;
  if (counted && !ignoresBorder(op, patches, counted, 0) && !ignoresBorder(op, patches, counted, 1)) return undefined;
  const { axes, slides, kept } = patches;
  if (slides.some(({ dilation }) => (op === 'MaxPool' ? dilation < 1 : dilation !== 1))) return undefined;
  const operator: Operator = (graph, [image]) => ({
    value: pooled(graph, op, readUnder(graph, image, axes, slides), slides, counted ? 'ignored' : 'zeros'),
    axes: kept.map((index) => withoutUnits([index])),
  });
  return asOperator(node, operator, patches.node);
}
