/**
 * Lowers complex numbers to real arithmetic, so that no later pass or target knows of them. In: a program whose
 * contractions have one or two operands. Out: one in which each complex tensor is a real one with a last axis of 2, its
 * *pairs*. That is how its data lies already, so nothing is converted on the way in or out.
 *
 * A product of two complex tensors is one real contraction, with four multiply-adds for each complex one. The smaller
 * operand becomes 2x2 *blocks*, `[[re, im], [-im, re]]`, which fusion forms while it packs that operand:
 *
 *     c[m, n] = a[m, k] * b[k, n]    becomes    c[m, n, p] = a[m, k, q] * blocks[k, n, q, p]
 *
 * This is the 1m method of Van Zee, "Implementing high-performance complex matrix multiplication via the 1m method"
 * (2020). A value that is complex only by a cast stays a real tensor, and a product with it takes half the work.
 */

import { type DType, type FloatType, realTypeOf } from '../../base/dtype.js';
import { cast, constant, contract, filled, gather, input, map, resultOf, scatter, view } from '../../ir/build.js';
import { affine, type Index, type IndexMap, indicesFor, indicesOf, plain } from '../../ir/index-map.js';
import {
  type ContractParts,
  childrenOf,
  type InputNode,
  isComplex,
  type MapNode,
  type Node,
  type Operand,
  type ScanNode,
  scalarValue,
} from '../../ir/node.js';
import { fromParts, partIndex, partOf } from '../../ir/pairs.js';
import { allNodesOf, type Named, type Program, rewrite } from '../../ir/program.js';
import { hinted, product, type Size } from '../../ir/size.js';
import { FORMULAS, type Parts } from './complex-functions.js';

const elementsIn = (shape: readonly Size[]): number => hinted(product(shape));

/** Whether a lowered operand has an axis for its parts, beside those that it is indexed with. */
const hasParts = ({ node, axes }: Operand): boolean => node.shape.length > axes.length;

const withAxes = ({ node, axes }: Operand, ...parts: Index[]): Operand => ({
  node,
  axes: [...axes, ...parts.map(plain)],
});

/**
 * The operands, with the one to turn into blocks first: the smaller. Between equals it is one that ends with the same
 * index as the result, since whole vectors of its blocks can be formed at once, or else one that lacks that index.
 */
function byCostOfBlocks(operands: readonly Operand[], result: readonly IndexMap[]): Operand[] {
  const last = indicesOf(result).at(-1) as Index;
  const awkwardness = ({ axes }: Operand): number => {
    const indices = indicesOf(axes);
    return indices.at(-1) === last ? -1 : Number(indices.includes(last));
  };
  return operands.toSorted(
    (a, b) => elementsIn(a.node.shape) - elementsIn(b.node.shape) || awkwardness(a) - awkwardness(b),
  );
}

class Lowering {
  /** The two parts of the pairs that were put together here, which need not be taken apart again. */
  private readonly parts = new Map<Node, Parts>();
  private readonly tables = new Map<string, Node>();

  constructor(private readonly inputs: ReadonlyMap<Node, InputNode>) {}

  /** `node` is `original` with lowered children. Gives its pairs, or a tensor of its own shape if it is known to be real. */
  lower(node: Node, original: Node): Node {
    if (node.kind === 'scan') return this.scan(node, original as ScanNode);
    if (node.kind === 'result') return resultOf(node.scan, node.position);
    if (!isComplex(original) && !childrenOf(original).some(isComplex)) return node;
    const part = partIndex();
    switch (node.kind) {
      case 'input':
        return this.inputs.get(node) as Node;
      case 'constant': {
        const dtype = realTypeOf(node.dtype);
        const value = scalarValue(node);
        return value === undefined
          ? constant(node.data, [...(node.shape as number[]), 2], dtype)
          : constant([value], [], dtype);
      }
      case 'contract':
        return this.contraction(node);
      case 'map':
        return this.elementwise(node, original as MapNode);
      case 'gather': {
        const parts = node.source.shape.length > node.subscripts.length ? [part] : [];
        return gather(node.source, [...node.subscripts, ...parts.map(plain)], [...node.indices, ...parts]);
      }
      case 'scatter': {
        const parts = node.source.shape.length > node.indices.length ? [part] : [];
        const shape = [...node.shape, ...parts.map(({ size }) => size)];
        return scatter(node.source, [...node.indices, ...parts], [...node.subscripts, ...parts.map(plain)], shape);
      }
      default:
        return node;
    }
  }

  /** The pairs of a lowered value whose own shape has this rank. */
  pairs(value: Node, rank: number): Node {
    return value.shape.length > rank ? value : fromParts(value, 0);
  }

  private scan(node: ScanNode, original: ScanNode): Node {
    const args = original.args.map((arg, at) =>
      isComplex(arg) ? this.pairs(node.args[at], arg.shape.length) : node.args[at],
    );
    return { ...node, args, body: lowerComplex(node.body) };
  }

  private split(value: Node, rank: number): Parts {
    if (value.shape.length === rank) return { re: value, im: filled(0, value.shape, value.dtype as DType) };
    if (!this.parts.has(value)) this.parts.set(value, { re: partOf(value, 0), im: partOf(value, 1) });
    return this.parts.get(value) as Parts;
  }

  private join(parts: Parts): Node {
    const pairs = fromParts(parts.re, parts.im);
    this.parts.set(pairs, parts);
    return pairs;
  }

  /** A small constant with an axis for each of `parts`, broadcast over `indices`. */
  private table(values: readonly number[], parts: readonly Index[], indices: readonly Index[], like: Node): Node {
    const key = `${like.dtype} ${values}`;
    const shape = parts.map(() => 2);
    if (!this.tables.has(key)) this.tables.set(key, constant(values, shape, like.dtype as FloatType));
    return view(this.tables.get(key) as Node, parts.map(plain), [...indices, ...parts]);
  }

  private contraction({ operands, result, shape }: ContractParts): Node {
    const complex = operands.filter(hasParts);
    if (complex.length === 0) return contract(operands, result, shape);
    const part = partIndex();
    const written = (factors: Operand[]): Node => contract(factors, [...result, plain(part)], [...shape, 2]);
    if (complex.length === 1)
      return written(operands.map((operand) => (hasParts(operand) ? withAxes(operand, part) : operand)));
    const [small, large] = byCostOfBlocks(operands, result);
    if (2 * elementsIn(shape) < elementsIn(small.node.shape)) return this.fourSums(large, small, result, shape);
    const summed = partIndex();
    return written([
      withAxes(large, summed),
      withAxes({ node: this.blocks(small.node), axes: small.axes }, summed, part),
    ]);
  }

  /** For each element, the matrix that multiplies a row of two parts by it. */
  private blocks(pairs: Node): Node {
    const indices = indicesFor(pairs.shape.slice(0, -1));
    const parts = [partIndex(), partIndex()];
    const spread = (part: number): Node =>
      view(pairs, [...indices.map(plain), affine([], part)], [...indices, ...parts]);
    const offDiagonal = this.table([0, 1, -1, 0], parts, indices, pairs);
    return map('where', offDiagonal, map('mul', spread(1), offDiagonal), spread(0));
  }

  /**
   * For a result that is smaller than both operands, such as an inner product. It is then the result that has 2x2 blocks:
   * the sums for each part of one operand times each part of the other.
   */
  private fourSums(a: Operand, b: Operand, result: readonly IndexMap[], shape: readonly Size[]): Node {
    const parts = [partIndex(), partIndex()];
    const factors = [withAxes(a, parts[0]), withAxes(b, parts[1])];
    const sums = contract(factors, [...result, ...parts.map(plain)], [...shape, 2, 2]);
    const indices = indicesFor(shape);
    const part = partIndex();
    const read = (row: number, column: IndexMap): Node =>
      view(sums, [...indices.map(plain), affine([], row), column], [...indices, part]);
    const swapped = read(1, affine([{ index: part, coefficient: -1 }], 1));
    return map('add', read(0, plain(part)), map('mul', swapped, this.table([-1, 1], [part], indices, sums)));
  }

  private elementwise({ op, args, shape, dtype }: MapNode, original: MapNode): Node {
    const indices = indicesFor(shape);
    const part = partIndex();
    const ranks = original.args.map((arg) => arg.shape.length);
    const operands = args.map((node, at) => ({ node, axes: indices.slice(0, ranks[at]).map(plain) }));
    const isReal = operands.map((operand) => !hasParts(operand));
    if (!isReal.includes(false) && (op === 'div' || op === 'where')) return map(op, ...args);
    const pairs = (at: number): Node =>
      view(this.pairs(args[at], ranks[at]), [...operands[at].axes, plain(part)], [...indices, part]);
    const forBothParts = (real: Node): Node =>
      view(real, indices.slice(0, real.shape.length).map(plain), [...indices, part]);
    const whole = (at: number): Node => view(args[at], operands[at].axes, indices);
    const parts = (at: number): Parts => this.split(args[at], ranks[at]);

    // Whatever treats the two parts alike works on the pairs as they lie.
    switch (op) {
      case 'cast':
        return cast(args[0], realTypeOf(dtype as DType));
      case 'stopGradient':
      case 'withGradient':
      case 'withCotangent':
        return pairs(0);
      case 'complex':
        return this.join({ re: whole(0), im: whole(1) });
      case 'conj':
        return map('mul', pairs(0), this.table([1, -1], [part], indices, args[0]));
      case 'neg':
      case 'add':
      case 'sub':
        return map(op, ...args.map((_, at) => pairs(at)));
      case 'mul':
        return this.contraction({ operands, result: indices.map(plain), shape });
      case 'where': {
        const { re, im } = parts(0);
        return map('where', forBothParts(isReal[0] ? re : map('where', re, 1, im)), pairs(1), pairs(2));
      }
    }
    if (op === 'div' && isReal[1]) return map('div', pairs(0), forBothParts(args[1]));
    const value = FORMULAS[op as keyof typeof FORMULAS](parts(0), parts(args.length - 1));
    return 're' in value ? this.join(value) : value;
  }
}

/** A program without complex numbers comes back as it is. */
export function lowerComplex(source: Program): Program {
  if (!source.inputs.some(isComplex) && !allNodesOf(source).some(isComplex)) return source;
  const lowerInput = (node: InputNode): InputNode =>
    isComplex(node) ? input(node.name, [...node.shape, 2], realTypeOf(node.dtype), node.role) : node;
  const inputs = new Map(source.inputs.map((node) => [node, lowerInput(node)]));
  const lowering = new Lowering(inputs);
  const { outputs, updates } = rewrite(source, (node, original) => lowering.lower(node, original));
  const asPairs = (ends: readonly Named[], originals: readonly Named[]): Named[] =>
    ends.map(({ name, node }, at) => {
      const original = originals[at].node;
      return { name, node: isComplex(original) ? lowering.pairs(node, original.shape.length) : node };
    });
  return {
    inputs: [...inputs.values()],
    outputs: asPairs(outputs, source.outputs),
    updates: asPairs(updates, source.updates),
  };
}
