/**
 * The first pass: a program in, and an equal one out in which equal values are one node and no contraction reads a view.
 * A *view* is a contraction that only moves elements. Merging it changes how its reader addresses the tensor beneath:
 *
 *     t[j, i] = a[i, j];  y[j] = t[j, i] * v[i] * 1    becomes    y[j] = a[i, j] * v[i]
 */

import { type ComplexType, complexTypeOf, type DType, isStoredType } from '../base/dtype.js';
import { checkLimit } from '../base/limits.js';
import { cast, contract, filled } from './build.js';
import { reachesOf } from './dims.js';
import { affine, type IndexMap, isStrided } from './index-map.js';
import { Interner } from './intern.js';
import { mergeableProducts, mergeContractions } from './merge.js';
import { type ContractNode, indicesIn, isScaling, type MapNode, type Node, scalarValue } from './node.js';
import { type Program, rewrite, rootsOf, usersOf } from './program.js';
import { hinted } from './size.js';

/** Drops indices of size 1, which are always 0, and a modulo that never wraps. */
function normalizeIndexMap(indexMap: IndexMap): IndexMap {
  const terms = indexMap.terms.filter((term) => term.index.size !== 1);
  const unwrapped = affine(terms, indexMap.offset);
  return indexMap.modulo === undefined || isStrided(unwrapped, indexMap.modulo)
    ? unwrapped
    : { ...unwrapped, modulo: indexMap.modulo };
}

function normalizeContract(node: ContractNode): Node {
  const indices = indicesIn([...node.result, ...node.operands]);
  if (indices.some((index) => index.size === 0)) return filled(0, node.shape, node.dtype as DType);
  const factors = node.operands.filter((operand) => scalarValue(operand.node) !== 1);
  const operands = (factors.length > 0 ? factors : node.operands.slice(0, 1)).map((operand) => ({
    node: operand.node,
    axes: operand.axes.map(normalizeIndexMap),
  }));
  return contract(operands, node.result.map(normalizeIndexMap), node.shape);
}

/** The primitives that give their first argument, and matter only to differentiation. */
const GRADIENT_MARKS: readonly MapNode['op'][] = ['stopGradient', 'withGradient', 'withCotangent'];

function simplifyMap(node: MapNode): Node {
  const [a, b] = node.args;
  if (GRADIENT_MARKS.includes(node.op) && a.shape.length === node.shape.length) return a;
  if ((node.op === 'mul' || node.op === 'div') && scalarValue(b) === 1) return a;
  return node.op === 'mul' && scalarValue(a) === 1 ? b : node;
}

function normalize(program: Program): Program {
  const interner = new Interner();
  return rewrite(program, (node) => {
    for (const reach of reachesOf([node])) checkLimit(hinted(reach), 'positions along an axis');
    if (node.kind === 'contract') return interner.intern(normalizeContract(node));
    if (node.kind === 'reduce' && node.source.shape.includes(0)) {
      return interner.intern(filled(node.op === 'max' ? -Infinity : Infinity, node.shape, node.dtype as DType));
    }
    return interner.intern(node.kind === 'map' ? simplifyMap(node) : node);
  });
}

/**
 * A real product that is only ever made complex gets complex factors instead, so that no cast stands between it and the
 * products that it might merge with. That costs nothing: lowering keeps real what is complex only by a cast.
 */
function castFactorsFirst(program: Program): Program {
  const roots = new Set(rootsOf(program));
  const types = new Map<Node, ComplexType>();
  for (const [node, users] of [...usersOf(program)].reverse()) {
    if (node.kind !== 'contract' || roots.has(node) || (node.dtype !== 'f32' && node.dtype !== 'f64')) continue;
    const type = complexTypeOf(node.dtype);
    const makesComplex = (user: Node): boolean =>
      types.has(user) || (user.kind === 'map' && user.op === 'cast' && user.dtype === type);
    if (users.every(makesComplex)) types.set(node, type);
  }
  if (types.size === 0) return program;
  return rewrite(program, (node, original) => {
    if (node.kind === 'map' && node.op === 'cast') return cast(node.args[0], node.dtype as DType);
    const type = types.get(original);
    if (!type || node.kind !== 'contract') return node;
    const operands = node.operands.map((operand) => ({ ...operand, node: cast(operand.node, type) }));
    return contract(operands, node.result, node.shape);
  });
}

/** Whether a node is a stored weight times its scale. That is how the weight is read, and no step of the user's. */
function isScaledWeight(node: ContractNode): boolean {
  const [data, scale] = node.operands.map((operand) => operand.node);
  const isStored = data.kind === 'map' && data.op === 'cast' && isStoredType(data.args[0].dtype);
  return isStored && node.operands.length === 2 && scale.kind === 'input' && isScaling(node);
}

/**
 * Removes dead code, common subexpressions and trivial indices, and merges views into the contractions that read them.
 * It also drops the `GRADIENT_MARKS`, so differentiate first.
 */
export function simplify(source: Program): Program {
  const program = normalize(castFactorsFirst(source));
  return mergeContractions(program, new Set([...mergeableProducts(program)].filter(isScaledWeight)));
}
