/**
 * What convolutions and pools share. In `x[2*i + h - 1]`, `i` is the *position* of the window and `h` the *tap*. ONNX's
 * operators take `[batch, channels, ...spatial]`.
 */

import { floorDivide } from '../../ir/derived.js';
import { groupMembers, type Index, type IndexMap, indicesOf, plain } from '../../ir/index-map.js';
import { hinted, isOpen, minus, plus, type Size, sameSize, times } from '../../ir/size.js';
import type { GraphWriter } from './graph.js';
import { read, sliced, trimmed } from './indexing.js';
import { among, cutAround, type Group, groupsOf, indexOfSize, type Labeled, type Lowered, without } from './labeled.js';
import { converted, laidOut } from './layout.js';
import type { Attributes } from './writer.js';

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
export const USUAL_SPATIAL_AXES = 2;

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
    if (terms.length === 1 && moving && groupMembers(map, shape[axis])) return [];
    const position = moving?.index ?? indexOfSize(1);
    const tap = reaching?.index ?? indexOfSize(1);
    return { axis, whole: indexOfSize(shape[axis]), position, tap, stride, dilation, offset };
  });
}

export const reachOf = ({ tap, dilation }: Slide): number => dilation * ((tap.size as number) - 1) + 1;

/** From the start of the first window to the end of the last. */
export const coveredBy = (slide: Slide): Size =>
  plus(times(minus(slide.position.size, 1), slide.stride), reachOf(slide));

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

/** Reads a tensor with the whole of each axis that has a window. */
export function readUnder(
  graph: GraphWriter,
  source: Lowered,
  axes: readonly IndexMap[],
  slides: readonly Slide[],
): Labeled {
  const wholes = slides.reduce((maps, { axis, whole }) => maps.with(axis, plain(whole)), axes);
  return converted(graph, read(graph, source, wholes), 'float32');
}

/**
 * The batch and the spatial axes of a value, as near as can be to how it lies. Each of `windowed` is a spatial axis.
 */
export function imageAxes(value: Labeled, channels: Group, windowed: Group): { batch: Group; spatial: Group[] } {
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
export function attributesOf(geometry: Geometry): Attributes {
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

export const tapsOf = (geometry: Geometry): Group[] => geometry.map(({ slide }) => (slide ? [slide.tap] : []));

/**
 * A value as the input of an operator with windows. An axis for which `padding` gives nothing is padded with `fill`
 * first.
 */
export function underWindows(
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

/** Whether a slide has several positions, and several taps at each. */
export const isSliding = ({ position, tap }: Slide): boolean => position.size !== 1 && tap.size !== 1;
