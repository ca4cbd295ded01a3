/** A matrix as a tensor train with one core for each part of its rows, and then of its columns. */

import { elementCount, type Tensor } from '../../../base/tensor.js';
import { type Diagram, expressionOf, modesOf, shapesOf, singly, usableRanks } from '../../../decompose/diagram.js';
import { Factorized } from '../../../decompose/factorized.js';
import { requestedRanks } from '../../../decompose/ranks.js';
import { trainDiagram } from '../../../decompose/tt.js';
import { einsum } from '../../../ops/einsum.js';
import { cast } from '../../../ops/elementwise.js';
import { gather } from '../../../ops/lookup.js';
import { randomNormal } from '../../../ops/random.js';
import { broadcastTo, iota } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { WeightInfo } from '../../layer.js';
import type { Scope } from '../../scope.js';
import { factorSpread } from '../network.js';

/** The sizes of the parts of the inputs, and of the outputs. */
export type Parts = readonly (readonly number[])[];

export function diagramOf(parts: Parts): Diagram {
  const modes = modesOf(parts);
  const sites = singly(modes.output.flat());
  return trainDiagram('tt', modes, sites);
}

/** Random cores whose product has the spread `std`. */
export function randomCores(scope: Scope, parts: Parts, rank: number | readonly number[], std: number): Tensor[] {
  const diagram = diagramOf(parts);
  const ranks = usableRanks(diagram, requestedRanks(`'${scope.name}'`, diagram, { rank }) as number[]);
  const spread = factorSpread(diagram, ranks, std);
  return shapesOf(diagram, ranks).map((sizes, at) =>
    randomNormal(sizes, { seed: scope.seedOf(`core${at}`), std: spread }),
  );
}

/** The matrix of these cores, without its padding. */
export function trainMatrix(cores: readonly Traced[], parts: Parts, shape: readonly number[]): Factorized<Traced> {
  return new Factorized(expressionOf(diagramOf(parts), shape), cores);
}

/** One digit of every token. A table needs no integer division, and refuses the ids of the padding. */
function digitTable(sizes: readonly number[], at: number, tokens: number): Traced {
  const digits = broadcastTo(reshape(iota(sizes[at]), [sizes[at], 1]), [
    elementCount(sizes.slice(0, at)),
    sizes[at],
    elementCount(sizes.slice(at + 1)),
  ]);
  return cast(slice(reshape(digits, [-1]), { stop: tokens }), 'i32');
}

/** Rows of the matrix, from the slices of the input cores that the digits of each id pick. */
export function trainRows(cores: readonly Traced[], [sizes, columns]: Parts, layer: WeightInfo, ids: Traced): Traced {
  const batch = ids.shape.map((_, at) => `n${at}`).join(', ');
  const operands = cores.map((core, at) =>
    at < sizes.length ? gather(core, gather(digitTable(sizes, at, layer.inputs), ids), { axis: 1 }) : core,
  );
  const list = (...labels: string[]): string => `[${labels.filter(Boolean).join(', ')}]`;
  const inputs = cores.map((_, at) => list(`r${at}`, at < sizes.length ? batch : `m${at}`, `r${at + 1}`));
  const group = `(${columns.map((_, at) => `m${sizes.length + at}`).join(' ')})`;
  const output = elementCount(columns) > layer.outputs ? `${group} : ${layer.outputs}` : group;
  return einsum(`${inputs.join(', ')} -> ${list(batch, output)}`, ...operands);
}
