/**
 * How the open dimensions of a program follow from the shapes of its inputs, and what must be checked once they are known.
 * An input of shape `[2*n + 1]` gives `n = (length - 1) / 2`. The *reach* of an index map is how far from zero it gets.
 */

import { EinloomError } from '../base/errors.js';
import { checkLimit } from '../base/limits.js';
import { type IndexMap, indicesOf, span } from './index-map.js';
import { isLookup, type Node } from './node.js';
import { allNodesOf, inputsOf, type Program } from './program.js';
import {
  allDimsOf,
  atMost,
  formatSize,
  monomials,
  type OpenDim,
  openDimsOf,
  openSize,
  polynomial,
  quotient,
  type Size,
  times,
} from './size.js';

/** The length of an input's axis is `scale * dim + rest`, where `scale` and `rest` use only earlier dimensions. */
export interface DimSource {
  readonly dim: OpenDim;
  /** Its position among the inputs that are given on each run. */
  readonly input: number;
  readonly axis: number;
  readonly scale: Size;
  readonly rest: Size;
}

function sourceIn(size: Size, input: number, axis: number, known: ReadonlySet<string>): DimSource | undefined {
  const [dim, other] = openDimsOf([size]).filter(({ name }) => !known.has(name));
  if (!dim || other) return undefined;
  // Several values of a dimension give the same value of one that is derived from it.
  const derivedFrom = openDimsOf(allDimsOf([size]).flatMap(({ derived }) => (derived ? [derived.of] : [])));
  if (derivedFrom.some(({ name }) => name === dim.name)) return undefined;
  const termsOfPower = (power: number): Size =>
    polynomial(monomials(size).filter((term) => term.dims.filter(({ name }) => name === dim.name).length === power));
  const scale = quotient(termsOfPower(1), openSize(dim)) as Size;
  const isLinear = monomials(termsOfPower(1)).length + monomials(termsOfPower(0)).length === monomials(size).length;
  return isLinear ? { dim, input, axis, scale, rest: termsOfPower(0) } : undefined;
}

const distinct = (sizes: readonly Size[]): Size[] => [
  ...new Map(sizes.map((size) => [formatSize(size), size])).values(),
];

/** The index maps of a node: a list for each operand, and one for its result or its subscripts. */
function indexMapsOf(node: Node): (readonly IndexMap[])[] {
  if (node.kind === 'contract') return [node.result, ...node.operands.map(({ axes }) => axes)];
  if (node.kind === 'semiring') return node.operands.map(({ axes }) => axes);
  return 'subscripts' in node ? node.subscripts.map((at) => (isLookup(at) ? at.axes : [at])) : [];
}

/** The gradients of a large network share their lists, and each is taken once. */
function indexMapsIn(nodes: readonly Node[]): IndexMap[] {
  const lists = new Set<readonly IndexMap[]>();
  for (const node of nodes) for (const list of indexMapsOf(node)) lists.add(list);
  return [...lists].flat();
}

/** The distinct sizes in a program that depend on open dimensions. */
function openSizesOf(program: Program): Size[] {
  const nodes = [...program.inputs, ...allNodesOf(program)];
  const sizes = [
    ...nodes.flatMap((node) => (node.kind === 'scan' ? [node.length] : node.shape)),
    ...indicesOf(indexMapsIn(nodes)).map((index) => index.size),
  ];
  return distinct(sizes.filter((size) => typeof size !== 'number'));
}

/** The dimensions that the code of a program is given: those of its inputs, and then the derived ones. */
export function dimsOf(program: Program): OpenDim[] {
  const given = openDimsOf(program.inputs.flatMap(({ shape }) => shape));
  if (given.length === 0) return given;
  const nodes = allNodesOf(program);
  const sizes = [...[...program.inputs, ...nodes].flatMap(({ shape }) => shape), ...reachesOf(nodes)];
  const dims = [...given, ...allDimsOf(sizes).filter(({ derived }) => derived)];
  checkLimit(dims.length, 'open dims');
  return dims;
}

/** The open sizes that some values of the dimensions would make negative. */
export function sizesThatMayBeNegative(program: Program): Size[] {
  return openSizesOf(program).filter((size) => monomials(size).some((term) => term.coefficient < 0));
}

/** How far from zero each index map of some nodes reaches, and how long its loops are. Kernels compute these in 32 bits. */
export function reachesOf(nodes: readonly Node[]): Size[] {
  const reaches = indexMapsIn(nodes).flatMap((indexMap) => {
    const { low, high } = span(indexMap);
    return [times(low, -1), high, indexMap.modulo ?? 0, ...indexMap.terms.map(({ index }) => index.size)];
  });
  // A range is the one tensor that can be longer than memory with no index map over it.
  const ranges = nodes.flatMap((node) => (node.kind === 'range' ? node.shape : []));
  return [...reaches, ...ranges, ...nodes.flatMap((node) => (node.kind === 'scan' ? [node.length] : []))];
}

/** An input that fits in memory has fewer than 2^30 elements, so twice an open dimension still fits in 32 bits. */
const MAX_SAFE_STRIDE = 2;

/** The open reaches that could pass 32 bits while the tensors fit in memory: by a long stride, or as a product. */
export function farReachesOf(program: Program): Size[] {
  const isFar = (size: Size): boolean =>
    monomials(size).some(
      (term) => term.dims.length > 1 || (term.dims.length > 0 && term.coefficient > MAX_SAFE_STRIDE),
    );
  return distinct(reachesOf(allNodesOf(program)).filter(isFar));
}

/** All the open reaches, but for those that are never above another. They are for a target whose memory does not bound them. */
export function openReachesOf(program: Program): Size[] {
  const dims = openDimsOf(program.inputs.flatMap(({ shape }) => shape)).map(openSize);
  const all = distinct([...dims, ...reachesOf(allNodesOf(program)).filter((size) => typeof size !== 'number')]);
  return all.filter((size) => !all.some((other) => other !== size && atMost(size, other)));
}

/** In the order in which to solve them. An axis that is just the dimension is preferred, since it divides by nothing. */
export function dimSources(program: Program): DimSource[] {
  const inputs = inputsOf(program, 'input');
  checkLimit(openDimsOf(inputs.flatMap((node) => node.shape)).length, 'open dims');
  const sources: DimSource[] = [];
  const known = new Set<string>();
  for (;;) {
    const found = inputs.flatMap((node, at) =>
      node.shape.flatMap((size, axis) => sourceIn(size, at, axis, known) ?? []),
    );
    const next = found.find((source) => source.scale === 1) ?? found[0];
    if (!next) break;
    sources.push(next);
    known.add(next.dim.name);
  }
  const loose = openDimsOf(openSizesOf(program)).find(({ name }) => !known.has(name));
  if (!loose) return sources;
  throw new EinloomError('shape', `The open dimension '${loose.name}' does not follow from the shape of any input.`);
}
