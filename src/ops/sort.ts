/**
 * Sorting and selection, from comparisons and lookups. Only positions are found: the values are then looked up, which
 * gives the gradient.
 *
 * Each element is a *key*, which is never NaN, and a *tag*, which breaks ties and tells its position. So no two elements are
 * equal, and any method is stable. In ascending order, `[5, NaN, 2]` has the keys `[5, Infinity, 2]` and the tags `[0, 4, 2]`.
 *
 * - On a short axis each element counts those before it, which vectorizes well.
 * - A long one goes through a bitonic network (Batcher, "Sorting Networks and Their Applications"): O(n log² n).
 * - The first k of many lie in the k groups whose own first elements come first, so only those groups are sorted.
 */

import type { DType, FloatType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { checkFlag } from '../base/options.js';
import { cast, checkReal, filled, gather, map, range, reduce, scalar } from '../ir/build.js';
import { ceilDivide, ceilLog2, floorDivide } from '../ir/derived.js';
import { mod } from '../ir/functions.js';
import { indicesFor, plain } from '../ir/index-map.js';
import { carryLike, scan } from '../ir/loop.js';
import type { Node } from '../ir/node.js';
import { sizeValue } from '../ir/notation/operands.js';
import { atMost, hinted, minus, plus, type Size, times } from '../ir/size.js';
import { apply, lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Preserved } from '../runtime/trace/result-types.js';
import { chosen, entries, inBlocks, movedAxis, repeated, spreadVector, takenAlong, withoutBlocks } from './along.js';
import { axisOf, describeAxis, keyFor, whole } from './arguments.js';
import { Reduction, toFloat } from './reduction.js';

/** The options of `sort` and `argsort`. */
export interface SortOptions {
  /** The axis to sort along; the last by default. */
  axis?: number;
  /** Puts the greatest element first. */
  descending?: boolean;
}

/** The options of `topk`. */
export interface TopkOptions {
  /** The axis to choose along; the last by default. */
  axis?: number;
  /** Whether to take the greatest elements, as by default, or the least. */
  largest?: boolean;
}

/** Elements to be put in ascending order along the first axis. */
interface Elements {
  readonly keys: Node;
  readonly tags: Node;
}

/** Up to this length, counting is quicker than the network. */
const MAX_COUNTED = 128;

/** Smaller groups do not repay the second sort. */
const MIN_GROUP = 4;

/** Tags go up to twice the length, and f32 holds every integer up to 2^24. */
const MAX_LENGTH_IN_F32 = 2 ** 23;

/** The tag of padding, which comes after every element. */
const LAST_TAG = 2 ** 31 - 1;

const both = ({ keys, tags }: Elements, change: (node: Node) => Node): Elements => ({
  keys: change(keys),
  tags: change(tags),
});

/** 1 where an element of `a` comes before that of `b`, in the type of the tags. */
function precedes(a: Elements, b: Elements): Node {
  const compared = (op: 'less' | 'equal'): Node => cast(map(op, a.keys, b.keys), a.tags.dtype as DType);
  return map('where', compared('equal'), map('less', a.tags, b.tags), compared('less'));
}

function byCounting(elements: Elements, count: Size): Node {
  const { shape, dtype } = elements.tags;
  const others = both(elements, (node) => repeated(node, 1, shape[0]));
  const own = both(elements, (node) => repeated(node, 0, shape[0]));
  const ranks = new Reduction('sort', own.tags.shape, 0).sum(precedes(others, own));
  const candidates = repeated(elements.tags, 1, count);
  const places = spreadVector(range(count, dtype as DType), candidates.shape, 1);
  return reduce('min', map('where', map('equal', repeated(ranks, 1, count), places), candidates, LAST_TAG), [0]);
}

/**
 * The position that each is compared with, in blocks of `2 * half`. A merge of two sorted runs starts by comparing each
 * position with its mirror image, and goes on with the same position in the other half. So the lesser element always goes
 * first, and a length that is no power of two needs no padding: a position whose partner is missing keeps its element.
 */
function partnersOf(positions: Node, half: Node, run: Node): Node {
  const size = map('add', half, half);
  const within = mod(positions, size);
  const toMirror = map('sub', map('sub', size, 1), map('add', within, within));
  const toOtherHalf = map('where', map('less', within, half), half, map('neg', half));
  const partners = map('add', positions, map('where', map('equal', half, run), toMirror, toOtherHalf));
  return map('where', map('lessEqual', partners, reduce('max', positions, [0])), partners, positions);
}

/** One layer of comparators. */
function exchanged(own: Elements, positions: Node, partners: Node): Elements {
  const { shape } = own.tags;
  const indices = indicesFor(shape);
  const lookup = { node: cast(partners, 'i32'), axes: [plain(indices[0])] };
  const other = both(own, (node) => gather(node, [lookup, ...indices.slice(1).map(plain)], indices));
  const swaps = map('equal', precedes(other, own), spreadVector(map('less', positions, partners), shape));
  return { keys: chosen(swaps, other.keys, own.keys), tags: chosen(swaps, other.tags, own.tags) };
}

function byNetwork({ keys, tags }: Elements, count: Size): Node {
  const length = tags.shape[0];
  const dtype = tags.dtype as FloatType;
  const starts = { tags, keys, half: scalar(1, dtype), run: scalar(1, dtype) };
  const currents = Object.entries(starts).map(([name, start]) => carryLike(name, start));
  const [ownTags, ownKeys, half, run] = currents;
  const positions = range(length, dtype);
  const next = exchanged({ keys: ownKeys, tags: ownTags }, positions, partnersOf(positions, half, run));
  const isMerged = map('equal', half, 1);
  const nextRun = map('where', isMerged, map('add', run, run), run);
  const nextHalf = map('where', isMerged, nextRun, map('floor', map('div', half, 2)));
  const nexts = [next.tags, next.keys, nextHalf, nextRun];
  const carries = Object.values(starts).map((initial, at) => ({ current: currents[at], initial, next: nexts[at] }));
  const merges = ceilLog2(length);
  const layers = floorDivide(times(merges, plus(merges, 1)), 2);
  return entries(scan({ length: layers, reverse: false, carries, slices: [], outputs: [] }).finals[0], 0, count);
}

/** The tags of the first `count` elements, in order. */
function firstTags(elements: Elements, count: Size): Node {
  return (atMost(elements.tags.shape[0], MAX_COUNTED) ? byCounting : byNetwork)(elements, count);
}

/** One sort along the first axis of `x`. */
class Sorter {
  private readonly elements: Elements;
  /** The length, as a value. A NaN's tag is this far from its position. */
  private readonly length: Node;
  /** The key of padding. */
  private readonly lastKey: number;

  constructor(x: Node, isDescending: boolean) {
    const dtype = x.dtype === 'f64' || !atMost(x.shape[0], MAX_LENGTH_IN_F32) ? 'f64' : 'f32';
    const positions = spreadVector(range(x.shape[0], dtype), x.shape);
    const values = toFloat(x);
    this.length = sizeValue(x.shape[0], dtype);
    if (x.dtype === 'i32') {
      // Unlike -x, -1 - x is an i32 too.
      this.elements = { keys: isDescending ? map('sub', -1, values) : values, tags: positions };
      this.lastKey = LAST_TAG;
      return;
    }
    const isMissing = map('notEqual', values, values);
    this.elements = {
      keys: isDescending
        ? map('where', isMissing, -Infinity, map('neg', values))
        : map('where', isMissing, Infinity, values),
      tags: chosen(isMissing, map(isDescending ? 'sub' : 'add', positions, this.length), positions),
    };
    this.lastKey = Infinity;
  }

  /** The i32 positions of the first `count` elements, in order. */
  first(count: Size): Node {
    const [length] = this.elements.tags.shape;
    const groupSize = Math.floor(Math.sqrt(hinted(length) / Math.max(hinted(count), 1)));
    const isFew = groupSize >= MIN_GROUP && !atMost(length, MAX_COUNTED);
    const positions = this.positionsOf(firstTags(isFew ? this.candidates(count, groupSize) : this.elements, count));
    if (atMost(count, length)) return cast(positions, 'i32');
    // This adds nothing. But a kernel refuses inputs that make any size negative, and so those with too few elements.
    const spare = filled(0, [minus(length, count)], positions.dtype as DType);
    return cast(map('add', positions, new Reduction('topk', spare.shape, 0).sum(spare)), 'i32');
  }

  private positionsOf(tags: Node): Node {
    return mod(tags, this.length);
  }

  /** The members of the `count` groups that come first. Of n groups, group g has the positions g, g + n, g + 2n... */
  private candidates(count: Size, groupSize: number): Elements {
    const [length] = this.elements.tags.shape;
    // An open length may turn out too short for `count` full groups.
    const groups =
      typeof length === 'number' ? ceilDivide(length, groupSize) : plus(floorDivide(length, groupSize), count);
    const keys = inBlocks(this.elements.keys, groupSize, groups, this.lastKey);
    const tags = inBlocks(this.elements.tags, groupSize, groups, LAST_TAG);
    const least = reduce('min', keys, [0]);
    const isLeast = map('equal', keys, repeated(least, 0, groupSize));
    const leaders = { keys: least, tags: reduce('min', chosen(isLeast, tags, LAST_TAG), [0]) };
    const winners = mod(this.positionsOf(firstTags(leaders, count)), sizeValue(groups, tags.dtype as FloatType));
    return both({ keys, tags }, (node) => withoutBlocks(takenAlong(node, repeated(winners, 0, groupSize), 1)));
  }
}

/** The values and the positions of the first `count` elements in sorted order, or of all. */
function sorted(op: string, x: Node, given: number | undefined, isDescending: boolean, count?: number): [Node, Node] {
  checkReal(op, [x]);
  const axis = axisOf(op, given ?? -1, x.shape);
  const length = x.shape[axis];
  if (count !== undefined && typeof length === 'number' && count > length) {
    throw new EinloomError('shape', `${op}: k is ${count}, but ${describeAxis(['x', x, axis])}.`);
  }
  const first = new Sorter(movedAxis(x, axis, 0), isDescending).first(count ?? length);
  const positions = movedAxis(first, 0, axis);
  return [takenAlong(x, positions, axis), positions];
}

function sorting<T extends Value, D extends DType>(op: 'sort' | 'argsort', x: T, options: SortOptions): Result<T, D> {
  return lift(keyFor(op, options, ['axis', 'descending']), [x], (node) => {
    checkFlag(options.descending, 'descending');
    const [values, positions] = sorted(op, node, options.axis, options.descending ?? false);
    return op === 'sort' ? values : positions;
  });
}

/**
 * The elements in ascending order along an axis. NaN counts as the greatest.
 *
 * @param x The tensor.
 * @param options The `axis`, which is the last by default, and `descending`.
 * @example
 * sort(tensor([30, 10, 20])); // => [10, 20, 30]
 */
export function sort<T extends Value>(x: T, options: SortOptions = {}): Result<T, Preserved<[T]>> {
  return sorting('sort', x, options);
}

/**
 * The i32 positions that `sort` takes its elements from. Equal elements keep their order, in both directions.
 *
 * @param x The tensor.
 * @param options The `axis`, which is the last by default, and `descending`.
 * @example
 * argsort(tensor([30, 10, 20])); // => [1, 2, 0]
 */
export function argsort<T extends Value>(x: T, options: SortOptions = {}): Result<T, 'i32'> {
  return sorting('argsort', x, options);
}

/**
 * The `k` greatest elements along an axis, from the greatest down, and their i32 positions. NaN counts as the greatest, and
 * of equal elements the earlier comes first.
 *
 * @param x The tensor.
 * @param k How many to take.
 * @param options The `axis`, which is the last by default. `largest: false` takes the least.
 * @example
 * const { values, indices } = topk(tensor([3, 9, 1, 9]), 3);
 * [values, indices]; // => [[9, 9, 3], [1, 3, 0]]
 */
export function topk<T extends Value>(
  x: T,
  k: number,
  options: TopkOptions = {},
): { values: Result<T, Preserved<[T]>>; indices: Result<T, 'i32'> } {
  const key = keyFor('topk', options, ['axis', 'largest'], whole('topk', 'k', k, 0));
  checkFlag(options.largest, 'largest');
  const build = (node: Node): Node[] => sorted('topk', node, options.axis, options.largest ?? true, k);
  const [values, indices] = apply({ key, build }, [x]);
  return { values: values as Result<T, Preserved<[T]>>, indices: indices as Result<T, 'i32'> };
}
