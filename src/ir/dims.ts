/** How the open dimensions of a program follow from the shapes of its inputs. */
import { span } from './axis.js';
import { EinloomError } from './errors.js';
import { checkLimit } from './limits.js';
import { indicesIn, isLookup, type Node } from './node.js';
import { inputsOf, nodesOf, type Program } from './program.js';
import {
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
  const having = (power: number): Size =>
    polynomial(monomials(size).filter((term) => term.dims.filter(({ name }) => name === dim.name).length === power));
  const scale = quotient(having(1), openSize(dim)) as Size;
  const isLinear = monomials(having(1)).length + monomials(having(0)).length === monomials(size).length;
  return isLinear ? { dim, input, axis, scale, rest: having(0) } : undefined;
}

const distinct = (sizes: readonly Size[]): Size[] => [
  ...new Map(sizes.map((size) => [formatSize(size), size])).values(),
];

/** The distinct sizes in a program that depend on open dimensions. */
function openSizesOf(program: Program): Size[] {
  const sizes = [...program.inputs, ...nodesOf(program)].flatMap((node) => {
    const indices = node.kind === 'contract' ? indicesIn(node.operands) : [];
    return [...node.shape, ...indices.map((index) => index.size)].filter((size) => typeof size !== 'number');
  });
  return distinct(sizes);
}

/** The open sizes that some values of the dimensions would make negative. */
export function doubtfulSizesOf(program: Program): Size[] {
  return openSizesOf(program).filter((size) => monomials(size).some((term) => term.coefficient < 0));
}

/** How far from zero each of a node's index maps reaches. Kernels compute these in 32 bits. */
export function reachesOf(node: Node): Size[] {
  const subscripts =
    'subscripts' in node ? node.subscripts : 'result' in node ? [...node.result, ...node.operands] : [];
  return subscripts
    .flatMap((subscript) => (isLookup(subscript) ? subscript.axes : subscript))
    .flatMap((axis) => {
      const { low, high } = span(axis);
      return [times(low, -1), high, axis.modulo ?? 0];
    });
}

/** The open reaches that could pass 32 bits while the tensors still fit in memory, which takes a long stride. */
export function farReachesOf(program: Program): Size[] {
  const isFar = (size: Size): boolean => monomials(size).some((term) => term.dims.length > 0 && term.coefficient > 2);
  return distinct(nodesOf(program).flatMap(reachesOf).filter(isFar));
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
