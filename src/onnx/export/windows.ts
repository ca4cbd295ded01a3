/**
 * Contractions and reductions over sliding windows as Conv, ConvTranspose and the pools. In `x[2*i + h - 1]`, `i` is
 * the *position* of the window and `h` the *tap*. The operators take `[batch, channels, ...spatial]`.
 */

import { floorDivide } from '../../ir/derived.js';
import {
  affine,
  groupMembers,
  type Index,
  type IndexMap,
  indicesOf,
  isStrided,
  plain,
  substitute,
  volume,
} from '../../ir/index-map.js';
import { type ContractParts, summedIndices } from '../../ir/node.js';
import { hinted, isOpen, minus, plus, type Size, sameSize, times } from '../../ir/size.js';
import { Arithmetic } from './arithmetic.js';
import type { Attributes, GraphWriter } from './graph.js';
import { read, scattered, sliced, trimmed } from './indexing.js';
import {
  among,
  countOf,
  cutAround,
  type Group,
  groupsOf,
  indexOfSize,
  type Labeled,
  type Lowered,
  labeled,
  sameSet,
  without,
} from './labeled.js';
import { converted, isConstant, laidOut } from './layout.js';
import { MIN_COLUMNS, presummed } from './products.js';

/** The axis that `whole` runs along is met at `stride * position + dilation * tap + offset`. */
export interface Slide {
  readonly axis: number;
  readonly whole: Index;
  readonly position: Index;
  readonly tap: Index;
  readonly stride: number;
  readonly dilation: number;
  readonly offset: Size;
}

/** Runtimes are slow with more spatial axes, so further indices join the batch. */
const USUAL_SPATIAL_AXES = 2;

/** The axes that are a window, with at most one of `positions` and one of `taps`, which no other axis has. */
export function slidesOf(maps: readonly IndexMap[], shape: readonly Size[], positions: Group, taps: Group): Slide[] {
  const axes = maps.map(trimmed);
  return axes.flatMap((map, axis) => {
    const { terms, offset, modulo } = map;
    const moving = terms.find(({ index }) => positions.includes(index));
    const reaching = terms.find(({ index }) => taps.includes(index) && !isOpen(index.size));
    const stride = moving?.coefficient ?? 1;
    const dilation = reaching?.coefficient ?? 1;
    const isOwn = among(indicesOf([map]), indicesOf(axes.toSpliced(axis, 1))).length === 0;
    const isWindow = terms.length > 0 && terms.every((term) => term === moving || term === reaching);
    if (!isWindow || !isOwn || modulo !== undefined) return [];
    if (typeof stride !== 'number' || typeof dilation !== 'number' || stride < 0) return [];
    if (terms.length === 1 && groupMembers(map, shape[axis])) return [];
    const position = moving?.index ?? indexOfSize(1);
    const tap = reaching?.index ?? indexOfSize(1);
    return { axis, whole: indexOfSize(shape[axis]), position, tap, stride, dilation, offset };
  });
}

const reachOf = ({ tap, dilation }: Slide): number => dilation * ((tap.size as number) - 1) + 1;

/** From the start of the first window to the end of the last. */
const coveredBy = (slide: Slide): Size => plus(times(minus(slide.position.size, 1), slide.stride), reachOf(slide));

/** The fixed padding at each end that gives just the slide's positions, if there is any. */
export function padsOf(slide: Slide): [before: number, after: number] | undefined {
  const { whole, position, stride, offset } = slide;
  if (typeof offset !== 'number' || offset > 0) return undefined;
  const before = 0 - offset;
  const least = Math.max(0, hinted(minus(coveredBy(slide), whole.size)) - before);
  const after = [before, ...Array.from({ length: stride }, (_, more) => least + more)].find((size) =>
    sameSize(plus(floorDivide(plus(whole.size, before + size - reachOf(slide)), stride), 1), position.size),
  );
  return after === undefined ? undefined : [before, after];
}

/** The same for a pool, whose padding must be shorter than its window. */
export function poolPadsOf(slide: Slide): ReturnType<typeof padsOf> {
  const pads = padsOf(slide);
  return pads?.every((size) => size < (slide.tap.size as number)) ? pads : undefined;
}

/** Reads a tensor with the whole of each axis that has a window. */
function readUnder(graph: GraphWriter, source: Lowered, axes: readonly IndexMap[], slides: readonly Slide[]): Labeled {
  const wholes = slides.reduce((maps, { axis, whole }) => maps.with(axis, plain(whole)), axes);
  return converted(graph, read(graph, source, wholes), 'float32');
}

/** The batch and the spatial axes of a value, as near as can be to how it lies. Each of `windowed` is a spatial axis. */
function imageAxes(value: Labeled, channels: Group, windowed: Group): { batch: Group; spatial: Group[] } {
  const groups = cutAround(groupsOf(value), channels, ...windowed.map((index) => [index]));
  const isFree = (group: Group): boolean => among(group, [...channels, ...windowed]).length === 0;
  const first = groups.findIndex((group) => !isFree(group));
  const leading = channels.includes(groups[first]?.[0]) ? first : Math.min(first < 0 ? 1 : first, 1);
  const batch = groups.slice(0, leading).flat();
  const spatial = groups.slice(leading).filter((group) => among(group, channels).length === 0);
  const takeUnit = (...replacement: Group[]): boolean => {
    const at = spatial.findIndex((group) => group.length === 0);
    if (at >= 0) spatial.splice(at, 1, ...replacement);
    return at >= 0;
  };
  if (channels.length === 0) takeUnit();
  for (const index of without(windowed, value.order)) if (!takeUnit([index])) spatial.push([index]);
  while (spatial.length > Math.max(USUAL_SPATIAL_AXES, windowed.length)) {
    if (!takeUnit()) batch.push(...spatial.splice(spatial.findIndex(isFree), 1)[0]);
  }
  return { batch, spatial: spatial.length > 0 ? spatial : [[]] };
}

/** For each spatial axis, its slide if it has one, and the padding that the operator is to add. */
type Geometry = readonly { readonly slide?: Slide; readonly pads?: readonly number[] }[];

/** Attributes at their defaults are left out. */
function attributesOf(geometry: Geometry): Attributes {
  const unless = (usual: number, list: number[]): number[] | undefined =>
    list.some((entry) => entry !== usual) ? list : undefined;
  return {
    strides: unless(
      1,
      geometry.map(({ slide }) => slide?.stride ?? 1),
    ),
    dilations: unless(
      1,
      geometry.map(({ slide }) => slide?.dilation ?? 1),
    ),
    pads: unless(
      0,
      [0, 1].flatMap((end) => geometry.map(({ pads }) => pads?.[end] ?? 0)),
    ),
  };
}

const tapsOf = (geometry: Geometry): Group[] => geometry.map(({ slide }) => (slide ? [slide.tap] : []));

/** A value as the input of an operator with windows. An axis for which `padding` gives nothing is padded with `fill` first. */
function underWindows(
  graph: GraphWriter,
  source: Labeled,
  channels: Group,
  slides: readonly Slide[],
  padding: typeof padsOf,
  fill = 0,
) {
  let value = source;
  const fitted = slides.map((slide) => {
    const pads = padding(slide);
    if (pads) return { slide, pads };
    const whole = indexOfSize(coveredBy(slide));
    value = sliced(graph, value, slide.whole, { start: slide.offset, step: 1, index: whole }, fill);
    return { slide: { ...slide, whole } };
  });
  const { batch, spatial } = imageAxes(
    value,
    channels,
    fitted.map(({ slide }) => slide.whole),
  );
  const geometry: Geometry = spatial.map((group) => fitted.find(({ slide }) => slide.whole === group[0]) ?? {});
  const positions = geometry.map(({ slide }, at) => (slide ? [slide.position] : spatial[at]));
  return { name: laidOut(graph, value, [batch, channels, ...spatial]), batch, positions, geometry };
}

/** The result of Conv or ConvTranspose, which can still take a bias. */
function convolution(
  graph: GraphWriter,
  op: string,
  inputs: string[],
  attributes: Attributes,
  groups: Group[],
): Labeled {
  const fill = (bias: string) => ({ source: graph.node(op, [...inputs, bias], attributes) });
  return { ...labeled(graph.node(op, inputs, attributes), 'float32', groups), slot: { op: 'Add', axis: 1, fill } };
}

/** The operands with what only one has summed away, and the indices of the groups, the channels of one, and the filters. */
function channelsOf(graph: GraphWriter, image: Labeled, kernel: Labeled, summed: Group, taps: Group, result: Group) {
  const math = new Arithmetic(graph, 'float32');
  const { a: x, b: w, shared } = presummed(math, image, math.value(kernel), without(summed, taps));
  const groups = without(among(x.order, w.order), shared);
  const count = volume(groups) as number;
  const filters = without(among(result, w.order), [...groups, ...taps]);
  return { x, w, groups, channels: shared, filters, group: count > 1 ? count : undefined };
}

/** Whether a product without windows mixes the channels of what is laid out as a batch of images or sequences. */
function isPointwise(graph: GraphWriter, x: Labeled, w: Labeled, summed: Group, rank: number): boolean {
  const [, channels, ...spatial] = groupsOf(x);
  const shared = among(x.order, w.order);
  if (!isConstant(graph, w) || isConstant(graph, x) || rank < 3 || among(shared, summed).length === 0) return false;
  const isLong = spatial.length <= USUAL_SPATIAL_AXES && countOf(spatial.flat()) >= MIN_COLUMNS;
  return (isLong || (spatial.length === 2 && rank === 4)) && sameSet(channels, shared);
}

/** A product of two operands as a Conv, if operand `at` is read through windows, or is an image and the other a matrix. */
export function convolved(
  graph: GraphWriter,
  node: ContractParts,
  args: readonly Lowered[],
  at: number,
): Labeled | undefined {
  const image = node.operands[at];
  const kernel = node.operands[1 - at];
  const summed = summedIndices(node);
  const result = indicesOf(node.result);
  const own = indicesOf(kernel.axes);
  if (own.some(({ size }) => isOpen(size))) return undefined;
  const found = slidesOf(image.axes, image.node.shape, without(result, own), among(summed, own)).filter(
    ({ axis }) => !groupMembers(trimmed(image.axes[axis]), image.node.shape[axis]) || isImagePatch(node, at),
  );
  const slidesAlong = found.some(({ position, tap }) => position.size !== 1 && tap.size !== 1);
  // A tap without a position is a window only where it meets the padding. Otherwise it is one more channel.
  const isWindow = (slide: Slide): boolean =>
    slide.tap.size === 1
      ? padsOf(slide) !== undefined
      : slidesAlong && (slide.position.size !== 1 || !isStrided(image.axes[slide.axis], slide.whole.size));
  const backwards = found.filter((slide) => isWindow(slide) && slide.dilation < 0);
  const slides = found.filter(isWindow).map((slide) => (slide.dilation < 0 ? flipped(slide) : slide));
  const reversals = new Map(
    backwards.map(({ tap }) => [tap, affine([{ index: tap, coefficient: -1 }], minus(tap.size, 1))]),
  );
  const under = readUnder(graph, args[at], image.axes, slides);
  const weights = read(
    graph,
    args[1 - at],
    kernel.axes.map((map) => substitute(map, reversals)),
  );
  if (!slidesAlong && !isPointwise(graph, under, weights, summed, node.shape.length)) return undefined;

  const taps = slides.map(({ tap }) => tap);
  const { x, w, groups, channels, filters, group } = channelsOf(graph, under, weights, summed, taps, result);
  const { name, batch, positions, geometry } = underWindows(graph, x, [...groups, ...channels], slides, padsOf);
  const outputs = [...groups, ...filters];
  const inputs = [name, laidOut(graph, w, [outputs, channels, ...tapsOf(geometry)])];
  return convolution(graph, 'Conv', inputs, { ...attributesOf(geometry), group }, [batch, outputs, ...positions]);
}

/** Windows that do not overlap are also how a matrix is cut into blocks. Those of an image leave an axis for the channels. */
function isImagePatch({ operands }: ContractParts, at: number): boolean {
  const rank = operands[at].axes.length;
  return rank >= 4 && operands[1 - at].axes.length === rank;
}

/** The slide whose taps run the other way. */
function flipped(slide: Slide): Slide {
  return { ...slide, dilation: -slide.dilation, offset: plus(slide.offset, reachOf(slide) - 1) };
}

/** The windows that a product of two operands writes its result through, if it is a transposed convolution. */
export function transposedSlidesOf(node: ContractParts): Slide[] | undefined {
  if (node.operands.length !== 2) return undefined;
  const [image, kernel] = node.operands.map(({ axes }) => indicesOf(axes));
  const slides = slidesOf(node.result, node.shape, without(image, kernel), without(kernel, image));
  const isGrouped = ({ axis }: Slide): boolean =>
    groupMembers(trimmed(node.result[axis]), node.shape[axis]) !== undefined;
  const windows = slides.filter((slide) => !isGrouped(slide) || isImagePatch(node, 0));
  const isSound = kernel.every(({ size }) => !isOpen(size)) && windows.every(({ dilation }) => dilation > 0);
  return isSound && windows.some(({ position, tap }) => position.size !== 1 && tap.size !== 1) ? windows : undefined;
}

export function transposedConvolution(graph: GraphWriter, node: ContractParts, args: readonly Lowered[]): Lowered {
  const slides = transposedSlidesOf(node) as Slide[];
  const math = new Arithmetic(graph, 'float32');
  const [image, kernel] = node.operands.map(({ axes }, at) => math.value(read(graph, args[at], axes)));
  const result = indicesOf(node.result);
  const taps = slides.map(({ tap }) => tap);
  const { x, w, groups, channels, filters, group } = channelsOf(
    graph,
    image,
    kernel,
    summedIndices(node),
    taps,
    result,
  );
  const inputs = [...groups, ...channels];
  const { batch, spatial } = imageAxes(
    x,
    inputs,
    slides.map(({ position }) => position),
  );
  // The operator crops by fixed amounts. Anything else is left to a slice.
  const geometry = spatial.map(([index]) => {
    const slide = slides.find(({ position }) => position === index);
    if (!slide) return {};
    const excess = [times(slide.offset, -1), minus(plus(coveredBy(slide), slide.offset), slide.whole.size)];
    const isCrop = excess.every((size) => typeof size === 'number' && size >= 0);
    return isCrop
      ? { slide, pads: excess as number[], along: slide.whole }
      : { slide, along: indexOfSize(coveredBy(slide)) };
  });
  const names = [
    laidOut(graph, x, [batch, inputs, ...spatial]),
    laidOut(graph, w, [inputs, filters, ...tapsOf(geometry)]),
  ];
  const axes = [batch, [...groups, ...filters], ...geometry.map(({ along }, at) => (along ? [along] : spatial[at]))];
  let value = convolution(graph, 'ConvTranspose', names, { ...attributesOf(geometry), group }, axes);
  for (const { slide, along } of geometry) {
    if (slide && along !== slide.whole)
      value = sliced(graph, value, along, { start: times(slide.offset, -1), step: 1, index: slide.whole });
  }
  const wholes = slides.reduce((maps, { axis, whole }) => maps.with(axis, plain(whole)), node.result);
  return scattered(math, value, [], wholes, node.shape);
}

/** What a pool's windows hold where they leave the image: zeros, or nothing that counts. */
export type Border = 'zeros' | 'ignored';

/** The greatest or the mean of each window of `source[axes]`. */
export function pooled(
  graph: GraphWriter,
  op: 'MaxPool' | 'AveragePool',
  source: Lowered,
  axes: readonly IndexMap[],
  slides: readonly Slide[],
  border: Border,
): Labeled {
  const x = readUnder(graph, source, axes, slides);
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
