/**
 * Finds the formulas that ONNX has an operator for. In the IR, a softmax or a layer norm is dozens of primitives, most of
 * them guards against overflow. Each pattern is built by the op that it stands for, so the two cannot drift apart.
 */

import { contract, filled, input, map, view } from '../../ir/build.js';
import { FUNCTIONS, selfGated } from '../../ir/functions.js';
import { type Index, indicesOf, isBijection, plain, plainIndex } from '../../ir/index-map.js';
import { type ContractNode, childrenOf, isViewNode, type Node, scalarValue, summedIndices } from '../../ir/node.js';
import { substituted } from '../../ir/program.js';
import { formatShape, hinted, plus, type Size, sameShape, sameSize, times } from '../../ir/size.js';
import { logSoftmax, softmax as softmaxOp } from '../../ops/normalize.js';
import { Reduction } from '../../ops/reduction.js';
import { Traced } from '../../runtime/trace/traced.js';
import { hardSigmoid, leaky } from '../import/operators/activations.js';
import { Arithmetic } from './arithmetic.js';
import { scattered } from './indexing.js';
import { match } from './matching.js';
import {
  batchNormalization,
  concat,
  elementwise,
  layerNormalization,
  type Operator,
  reduction,
  softmax,
} from './operators.js';
import { type Border, pooled, poolPadsOf, slidesOf, transposedConvolution, transposedSlidesOf } from './windows.js';

/** Makes the node of this shape that an operator computes from `args`. */
export type Call = (operator: Operator, args: readonly Node[], shape: readonly Size[]) => Node;

/** Another way to compute a node, from `args`. */
export interface Idiom {
  readonly args: readonly Node[];
  build(call: Call, ...args: Node[]): Node;
}

type Holes = Record<string, Node>;

/** Numbers that no formula has of its own. In a pattern they stand for any number. */
const FIRST = 0.1234;
const SECOND = 0.5678;
const SETTINGS = new Map([
  [Math.fround(FIRST), 'first'],
  [Math.fround(SECOND), 'second'],
  // An epsilon's root only bounds the unit in which squares are taken.
  [Math.fround(Math.sqrt(FIRST)), 'root'],
]);

/** The search for the axes of a formula looks this far below its result. */
const MAX_DEPTH = 8;

const hole = (name: string, shape: readonly Size[] = []): Node => input(name, shape);
const numberIn = (node: Node): number => scalarValue(node) as number;
const floatIn = (node: Node) => ({ float: numberIn(node) });

const asOperator = (node: Node, operator: Operator, ...args: Node[]): Idiom => ({
  args,
  build: (call, ...given) => call(operator, given, node.shape),
});

const sameAs = (node: Node): Idiom => ({ args: [node], build: (_, given) => given });

interface Rule {
  readonly pattern: Node;
  idiom(holes: Holes, node: Node): Idiom | undefined;
}

/** The node under some views. */
const viewed = (node: Node): Node => (isViewNode(node) ? viewed(childrenOf(node)[0]) : node);

function elementwiseRules(): Rule[] {
  const x = hole('x');
  const traced = new Traced(x);
  const gated = selfGated(x, () => hole('share'));
  const bounded = childrenOf(childrenOf(gated)[1])[0];
  const factorPattern = map('mul', hole('scale'), FUNCTIONS.rsqrt.build(map('add', hole('variance'), FIRST)));
  const isNumber = (node: Node): boolean => scalarValue(node) !== undefined;
  return [
    {
      pattern: gated,
      idiom: ({ x, share }, node) => {
        const limited = childrenOf(childrenOf(node)[1])[0];
        return match(bounded, limited) && sameAs(map('mul', x, substituted([share], new Map([[limited, x]]))[0]));
      },
    },
    {
      pattern: hardSigmoid(traced, FIRST, SECOND).node,
      idiom: ({ x, first, second }, node) =>
        asOperator(node, elementwise('HardSigmoid', { alpha: floatIn(first), beta: floatIn(second) }), x),
    },
    {
      pattern: FUNCTIONS.clamp.build(x, hole('low'), hole('high')),
      idiom: ({ x, low, high }, node) =>
        isNumber(low) && isNumber(high) && numberIn(low) <= numberIn(high)
          ? asOperator(node, elementwise('Clip'), x, low, high)
          : undefined,
    },
    {
      pattern: leaky(traced, FIRST).node,
      idiom: ({ x, first }, node) => asOperator(node, elementwise('LeakyRelu', { alpha: floatIn(first) }), x),
    },
    { pattern: FUNCTIONS.softplus.build(x), idiom: ({ x }, node) => asOperator(node, elementwise('Softplus'), x) },
    {
      pattern: map('add', map('mul', map('sub', x, hole('mean')), hole('factor')), hole('bias')),
      idiom: ({ x, mean, factor, bias }, node) => {
        const { scale, variance, first } = match(factorPattern, viewed(factor), SETTINGS) ?? {};
        if (!scale || !sameShape(scale.shape, variance.shape) || !isBroadcast(factor)) return undefined;
        const spread = (vector: Node): Node => substituted([factor], new Map([[viewed(factor), vector]]))[0];
        return asOperator(node, batchNormalization(numberIn(first)), x, spread(scale), bias, mean, spread(variance));
      },
    },
  ];
}

/** Whether a node repeats a smaller one, and adds no padding. */
function isBroadcast(node: Node): boolean {
  const keepsAll = (part: Node): boolean => {
    if (!isViewNode(part)) return true;
    const [{ node: source, axes }] = (part as ContractNode).operands;
    return isBijection(axes, source.shape) && keepsAll(source);
  };
  return isViewNode(node) && keepsAll(node);
}

/** A pool over these axes of `patches`, if that is a view of windows. `counted` is where its border is to be ignored. */
function poolOf(node: Node, op: 'MaxPool' | 'AveragePool', patches: Node, reduced: readonly number[], counted?: Node) {
  if (!isViewNode(patches)) return undefined;
  const { operands, result, shape } = patches as ContractNode;
  const [{ node: source, axes }] = operands;
  if (!result.every(plainIndex)) return undefined;
  const indices = result.map(plainIndex) as Index[];
  const taps = indices.filter((_, axis) => reduced.includes(axis));
  const kept = indices.filter((index) => !taps.includes(index));
  const slides = slidesOf(axes, source.shape, kept, taps);
  const covered = slides.map(({ tap }) => tap);
  const isPool =
    taps.every((tap) => tap.size === 1 || covered.includes(tap)) && slides.length > 0 && !shape.includes(0);
  if (!isPool || slides.some(({ dilation }) => (op === 'MaxPool' ? dilation < 1 : dilation !== 1))) return undefined;
  const border: Border = counted ? 'ignored' : 'zeros';
  if (counted) {
    // As `ops/pool.ts` marks what is not padding.
    const spatial = axes.slice(1, -1);
    const inside = { node: filled(1, source.shape.slice(1, -1), 'f32'), axes: spatial };
    const positions = kept.slice(1, -1).map(plain);
    const isSound = slides.every(({ axis }) => spatial.includes(axes[axis])) && kept.length === axes.length;
    const hasOthers = axes.some(
      (each, axis) => !slides.some((slide) => slide.axis === axis) && !isBijection([each], [source.shape[axis]]),
    );
    if (!isSound || hasOthers || !indicesOf(spatial).every((index) => indices.includes(index))) return undefined;
    const mask =
      op === 'MaxPool' ? view(inside.node, spatial, indices) : view(contract([inside], positions), positions, kept);
    if (!match(mask, counted) || (op === 'AveragePool' && !slides.every(poolPadsOf))) return undefined;
  }
  const operator: Operator = (graph, [image]) =>
    scattered(
      new Arithmetic(graph, 'float32'),
      pooled(graph, op, image, axes, slides, border),
      [],
      kept.map(plain),
      node.shape,
    );
  return asOperator(node, operator, source);
}

/** The rules for formulas that reduce a tensor of this shape along `axis`. */
function reductionRules(shape: readonly Size[], axis: readonly number[]): Rule[] {
  const over = new Reduction('writeOnnx', shape, axis);
  const x = hole('x', shape);
  const traced = new Traced(x);
  const reducedShape = shape.filter((_, at) => !axis.includes(at));
  const mean = (call: Call, value: Node): Node => call(reduction('ReduceMean', axis), [value], reducedShape);
  const squared = (call: Call, value: Node): Node => mean(call, map('pow', value, 2));
  const length = (call: Call, value: Node): Node => call(reduction('ReduceL2', axis), [value], reducedShape);
  const rule = (pattern: Node, build: (call: Call, x: Node, epsilon: number) => Node): Rule => ({
    pattern,
    idiom: ({ x, first }) => ({ args: [x], build: (call, given) => build(call, given, first && numberIn(first)) }),
  });
  const probabilities = (call: Call, value: Node): Node => call(softmax('Softmax', axis), [value], shape);
  return [
    rule(softmaxOp(traced, { axis }).node, probabilities),
    rule(softmaxOp(traced, { axis, zeroIfMasked: true }).node, (call, value) => {
      const isMasked = map('equal', over.extreme('max', value), -Infinity);
      return map('where', over.spread(isMasked), 0, probabilities(call, value));
    }),
    rule(logSoftmax(traced, { axis }).node, (call, value) => call(softmax('LogSoftmax', axis), [value], shape)),
    rule(over.standardized(x, FIRST).values, (call, value, epsilon) =>
      call(layerNormalization(axis, epsilon), [value], shape),
    ),
    rule(over.unitRms(x, FIRST), (call, value, epsilon) =>
      map('div', value, over.spread(map('sqrt', map('add', squared(call, value), epsilon)))),
    ),
    rule(over.variance(x), (call, value) => squared(call, map('sub', value, over.spread(mean(call, value))))),
    rule(over.norm(x, 2), length),
    { pattern: over.mean(x, hole('count')), idiom: (_, node) => sameAs(childrenOf(node)[1]) },
    {
      pattern: over.plainMean(x),
      idiom: ({ x }, node) => {
        // The sum of a network may cost far less than the network.
        const isProduct = x.kind === 'contract' && x.operands.length > 1;
        return isProduct
          ? undefined
          : (poolOf(node, 'AveragePool', x, axis) ?? asOperator(node, reduction('ReduceMean', axis), x));
      },
    },
    {
      pattern: map('div', over.sum(x), hole('count')),
      idiom: ({ x, count }, node) => poolOf(node, 'AveragePool', x, axis, count),
    },
    {
      pattern: over.extreme('max', map('where', hole('inside'), x, -Infinity)),
      idiom: ({ x, inside }, node) => poolOf(node, 'MaxPool', x, axis, inside),
    },
    { pattern: over.extreme('max', x), idiom: ({ x }, node) => poolOf(node, 'MaxPool', x, axis) },
  ];
}

/** The shape that a node reduces and along which axes, if it does only that. */
function asReduction(node: Node): { shape: readonly Size[]; axes: readonly number[] } | undefined {
  if (node.kind === 'reduce') return { shape: node.source.shape, axes: node.axes };
  if (node.kind !== 'contract' || node.operands.length > 1) return undefined;
  const [{ node: source, axes }] = node.operands;
  const summed = summedIndices(node);
  const reduced = [...axes.keys()].filter((axis) => summed.includes(plainIndex(axes[axis]) as Index));
  return reduced.length > 0 ? { shape: source.shape, axes: reduced } : undefined;
}

/** The first reduction that a node follows from by elementwise steps and views. */
function nearestReduction(root: Node): ReturnType<typeof asReduction> {
  let level = [root];
  for (let depth = 0; depth < MAX_DEPTH; depth++) {
    const found = level.map(asReduction).find(Boolean);
    if (found) return found;
    level = [...new Set(level.flatMap((node) => (node.kind === 'map' || isViewNode(node) ? childrenOf(node) : [])))];
  }
  return undefined;
}

/** A node as another that is padded along one axis, and where that one starts. */
function asPiece(node: Node): { source: Node; axis: number; start: Size } | undefined {
  if (!isViewNode(node)) return undefined;
  const { operands, result, shape } = node as ContractNode;
  const [{ node: source, axes }] = operands;
  const isShifted = (at: number): boolean => {
    const index = plainIndex({ ...axes[at], offset: 0 });
    return index !== undefined && index === plainIndex(result[at]);
  };
  if (axes.length !== result.length || !axes.every((_, at) => isShifted(at))) return undefined;
  const [axis, other] = [...axes.keys()].filter(
    (at) => axes[at].offset !== 0 || !sameSize(source.shape[at], shape[at]),
  );
  return axis === undefined || other !== undefined ? undefined : { source, axis, start: times(axes[axis].offset, -1) };
}

/** A sum of padded pieces that lie end to end. */
function concatOf(node: Node): Idiom | undefined {
  const terms: Node[] = [];
  let rest = node;
  for (; rest.kind === 'map' && rest.op === 'add' && isViewNode(rest.args[1]); rest = rest.args[0])
    terms.push(rest.args[1]);
  const pieces = [rest, ...terms].flatMap((term) => asPiece(term) ?? []);
  if (terms.length === 0 || pieces.length <= terms.length) return undefined;
  pieces.sort((a, b) => hinted(a.start) - hinted(b.start));
  const [{ axis }] = pieces;
  const ends = pieces.map(({ source, start }) => plus(start, source.shape[axis]));
  const isTiled = sameShape([0, ...ends], [...pieces.map(({ start }) => start), node.shape[axis]]);
  if (!isTiled || pieces.some((piece) => piece.axis !== axis)) return undefined;
  return asOperator(node, concat(node, axis), ...pieces.map(({ source }) => source));
}

/** Gives a function that finds the idiom of a node, if it has one. Runtimes have most of these operators only for f32. */
export function idiomFinder(): (node: Node) => Idiom | undefined {
  const common = elementwiseRules();
  const byReduction = new Map<string, Rule[]>();
  const rulesNear = (node: Node): Rule[] => {
    const near = nearestReduction(node);
    if (!near || near.shape.includes(0)) return [];
    const key = `${formatShape(near.shape)} ${near.axes}`;
    if (!byReduction.has(key)) byReduction.set(key, reductionRules(near.shape, near.axes));
    return byReduction.get(key) as Rule[];
  };
  return (node) => {
    if (node.dtype !== 'f32' || node.shape.includes(0)) return undefined;
    if (node.kind === 'contract' && transposedSlidesOf(node))
      return asOperator(node, (graph, args) => transposedConvolution(graph, node, args), ...childrenOf(node));
    if (node.kind !== 'map' && node.kind !== 'reduce') return undefined;
    for (const { pattern, idiom } of [...common, ...rulesNear(node)]) {
      const holes = match(pattern, node, SETTINGS);
      const found = holes && idiom(holes, node);
      if (found) return found;
    }
    return concatOf(node);
  };
}
