/**
 * Finds the formulas that ONNX has an operator for. In the IR, a softmax or a layer norm is dozens of primitives, most
 * of them guards against overflow. Each pattern is built by the op that it stands for, so the two cannot drift apart.
 */

import { Batcher } from '../../ir/batch.js';
import { input, map } from '../../ir/build.js';
import { FUNCTIONS, selfGated } from '../../ir/functions.js';
import { type Index, isBijection, plainIndex } from '../../ir/index-map.js';
import { type ContractNode, childrenOf, isViewNode, type Node, scalarValue, summedIndices } from '../../ir/node.js';
import { substituted } from '../../ir/program.js';
import { formatShape, type Size, sameShape } from '../../ir/size.js';
import { add, div, sqrt, square, sub } from '../../ops/elementwise.js';
import { logSoftmax, softmax as softmaxOp } from '../../ops/normalize.js';
import { mean as meanOp } from '../../ops/reduce.js';
import { Reduction } from '../../ops/reduction.js';
import { Traced } from '../../runtime/trace/traced.js';
import { hardSigmoid, leaky } from '../import/operators/activations.js';
import { transposedConvolution, transposedSlidesOf } from './convolutions.js';
import { match } from './matching.js';
import { concatOf, repeatOf } from './moves.js';
import {
  asOperator,
  batchNormalization,
  type Call,
  elementwise,
  type Idiom,
  layerNormalization,
  reduction,
  softmax,
} from './operators.js';
import { poolOf } from './pools.js';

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
  const factorPattern = map('mul', hole('scale'), FUNCTIONS.rsqrt.build(map('add', hole('variance'), FIRST)));
  const isNumber = (node: Node): boolean => scalarValue(node) !== undefined;
  return [
    {
      pattern: gated,
      idiom: ({ x, share }, node) => {
        const limited = childrenOf(childrenOf(node)[1])[0];
        return sameAs(map('mul', x, substituted([share], new Map([[limited, x]]))[0]));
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

/** As files have it from before ONNX had the operator. */
function spelledOutLayerNorm(x: Traced, axis: readonly number[]): Node {
  const centered = sub(x, meanOp(x, { axis, keepDims: true }));
  return div(centered, sqrt(add(meanOp(square(centered), { axis, keepDims: true }), FIRST))).node;
}

/** The rules for formulas that reduce the hole `x` along `axis`. */
function reductionRules(x: Node, axis: readonly number[]): Rule[] {
  const { shape } = x;
  const over = new Reduction('writeOnnx', shape, axis);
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
  const normalized = (call: Call, value: Node, epsilon: number): Node =>
    call(layerNormalization(axis, epsilon), [value], shape);
  return [
    rule(softmaxOp(traced, { axis }).node, probabilities),
    rule(softmaxOp(traced, { axis, zeroIfMasked: true }).node, (call, value) => {
      const isMasked = map('equal', over.extreme('max', value), -Infinity);
      return map('where', over.spread(isMasked), 0, probabilities(call, value));
    }),
    rule(logSoftmax(traced, { axis }).node, (call, value) => call(softmax('LogSoftmax', axis), [value], shape)),
    rule(over.standardized(x, FIRST).values, normalized),
    rule(spelledOutLayerNorm(traced, axis), normalized),
    rule(over.unitRms(x, FIRST), (call, value, epsilon) =>
      map('div', value, over.spread(map('sqrt', map('add', squared(call, value), epsilon)))),
    ),
    rule(over.variance(x), (call, value) => squared(call, map('sub', value, over.spread(mean(call, value))))),
    rule(over.norm(x, 2), length),
    rule(over.unitNorm(x, 2, FIRST), (call, value, epsilon) =>
      map('div', value, over.spread(map('maximum', length(call, value), epsilon))),
    ),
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

/** The shape of a tensor, and the axes along which it is reduced. */
interface Reduced {
  readonly shape: readonly Size[];
  readonly axes: readonly number[];
}

function asReduction(node: Node): Reduced | undefined {
  if (node.kind === 'reduce') return { shape: node.source.shape, axes: node.axes };
  if (node.kind !== 'contract' || node.operands.length > 1) return undefined;
  const [{ node: source, axes }] = node.operands;
  const summed = summedIndices(node);
  const reduced = [...axes.keys()].filter((axis) => summed.includes(plainIndex(axes[axis]) as Index));
  return reduced.length > 0 ? { shape: source.shape, axes: reduced } : undefined;
}

/** The reductions that a node follows from by a few elementwise steps and views. */
function reductionsNear(root: Node): Reduced[] {
  const found: Reduced[] = [];
  let level = [root];
  for (let depth = 0; depth < MAX_DEPTH; depth++) {
    found.push(...level.flatMap((node) => asReduction(node) ?? []));
    level = [...new Set(level.flatMap((node) => (node.kind === 'map' || isViewNode(node) ? childrenOf(node) : [])))];
  }
  return found.filter(({ shape }) => !shape.includes(0));
}

/** With the rules for a program that was made for one example and then given a batch, as `readOnnx` does. */
function rulesFor({ shape, axes }: Reduced): Rule[] {
  const x = hole('x', shape);
  const rules = reductionRules(x, axes);
  if (shape[0] !== 1 || axes[0] === 0) return rules;
  const example = hole('x', shape.slice(1));
  const batcher = new Batcher(1);
  batcher.batched.set(example, x);
  const patterns = reductionRules(
    example,
    axes.map((axis) => axis - 1),
  ).map(({ pattern }) => pattern);
  batcher.extendTo(patterns);
  return [...rules, ...rules.map(({ idiom }, at) => ({ idiom, pattern: batcher.spread(patterns[at]) }))];
}

/**
 * Gives a function that finds the idiom of a node, if it has one. Runtimes have most of these operators only for f32.
 */
export function idiomFinder(): (node: Node) => Idiom | undefined {
  const common = elementwiseRules();
  const byReduction = new Map<string, Rule[]>();
  const cachedRules = (reduced: Reduced): Rule[] => {
    const key = `${formatShape(reduced.shape)} ${reduced.axes}`;
    if (!byReduction.has(key)) byReduction.set(key, rulesFor(reduced));
    return byReduction.get(key) as Rule[];
  };
  return (node) => {
    if (node.dtype !== 'f32' || node.shape.includes(0)) return undefined;
    if (node.kind === 'contract' && transposedSlidesOf(node))
      return asOperator(node, (graph, args) => transposedConvolution(graph, node, args), ...childrenOf(node));
    if (node.kind !== 'map' && node.kind !== 'reduce') return repeatOf(node);
    for (const { pattern, idiom } of new Set([...common, ...reductionsNear(node).flatMap(cachedRules)])) {
      const holes = match(pattern, node, SETTINGS);
      const found = holes && idiom(holes, node);
      if (found) return found;
    }
    return concatOf(node);
  };
}
