/** Products over sliding windows as Conv and ConvTranspose. */

import { affine, groupMembers, indicesOf, isStrided, plain, substitute, volume } from '../../ir/index-map.js';
import { type ContractParts, summedIndices } from '../../ir/node.js';
import { isOpen, minus, plus, times } from '../../ir/size.js';
import { Arithmetic } from './arithmetic.js';
import type { GraphWriter } from './graph.js';
import { read, scattered, sliced, trimmed } from './indexing.js';
import {
  among,
  countOf,
  type Group,
  groupsOf,
  indexOfSize,
  type Labeled,
  type Lowered,
  labeled,
  sameSet,
  without,
} from './labeled.js';
import { isConstant, laidOut } from './layout.js';
import { MIN_COLUMNS, presummed } from './products.js';
import {
  attributesOf,
  coveredBy,
  imageAxes,
  isSliding,
  padsOf,
  reachOf,
  readUnder,
  type Slide,
  slidesOf,
  tapsOf,
  USUAL_SPATIAL_AXES,
  underWindows,
} from './windows.js';
import type { Attributes } from './writer.js';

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

/**
 * The operands with what only one has summed away, and the indices of the groups, the channels of one, and the filters.
 */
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

/**
 * A product of two operands as a Conv, if operand `at` is read through windows, or is an image and the other a matrix.
 */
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
  const slidesAlong = found.some(isSliding);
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

/**
 * Windows that do not overlap are also how a matrix is cut into blocks. Those of an image have a kernel of four axes.
 */
function isImagePatch({ operands }: ContractParts, at: number): boolean {
  const rank = operands[1 - at].axes.length;
  return rank >= 4 && operands[at].axes.length >= rank;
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
  const windows = slides.filter((slide) => !isGrouped(slide) || (isSliding(slide) && isImagePatch(node, 0)));
  const isSound = kernel.every(({ size }) => !isOpen(size)) && windows.every(({ dilation }) => dilation > 0);
  return isSound && windows.some(isSliding) ? windows : undefined;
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
