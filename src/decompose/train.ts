/** A train as a value: reading one from the user, how its cores' axes make up the tensor's, and making one of cores. */
import { EinloomError } from '../base/errors.js';
import { asTensor, type TensorLike } from '../base/foreign.js';
import {
  checkAnyTensor,
  describeValue,
  elementCount,
  type ReadonlyStoredTensor,
  type ReadonlyTensor,
  type StoredTensor,
  type Tensor,
} from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { isList } from '../ops/arguments.js';
import { expressionOf, type Labels, type Modes, modesOf, separated } from './diagram.js';
import { Factorized } from './factorized.js';
import { termsOf } from './network-diagram.js';
import { finiteValues } from './target.js';
import { trainDiagram } from './tt.js';

/**
 * A result of `tt`, of `ttMatrix` or of a function of trains; or its cores, `[r, n, r']` or `[r, rows, columns, r']`.
 */
export type TrainLike =
  Factorized<ReadonlyTensor | ReadonlyStoredTensor> | readonly (TensorLike | ReadonlyStoredTensor)[];

export interface Train {
  /** In f64 or c128, and finite. */
  readonly cores: readonly Tensor[];
  /** As it was given. Its expression and shape say how the cores make up the tensor. */
  readonly value: Factorized<Tensor | StoredTensor>;
}

/** The sizes of a core's axes between its two bonds. */
export const siteShape = ({ shape }: { shape: readonly number[] }): number[] => shape.slice(1, -1);

const bondRanks = (cores: readonly { shape: readonly number[] }[]): number[] => [
  ...cores.map(({ shape }) => shape[0]),
  1,
];

/**
 * The train of these cores. `shape` may crop it, or with one size make a vector of it. A matrix whose rows or columns
 * are too many to count keeps an axis for each of their parts.
 */
export function trainOfCores<F extends Tensor | StoredTensor>(
  cores: readonly F[],
  shape?: readonly number[],
): Factorized<F> {
  const sites = cores.map(siteShape);
  const isMatrix = sites[0].length === 2;
  const byAxis = sites[0].map((_, axis) => sites.map((sizes) => sizes[axis]));
  const parts = isMatrix || shape?.length === 1 ? byAxis : sites;
  const modes = modesOf(parts);
  const labels = sites.map((_, at) => (parts === sites ? modes.output[at] : modes.output.map((axis) => axis[at])));
  const diagram = trainDiagram(isMatrix ? 'ttMatrix' : 'tt', modes, labels);
  const isCountable = parts.map(elementCount).every(Number.isSafeInteger);
  const expression = isCountable
    ? expressionOf(diagram, shape ?? parts.map(elementCount))
    : expressionOf({ ...diagram, ...separated(modes) }, parts.flat());
  return new Factorized(expression, cores, {}, { format: diagram.format, ranks: bondRanks(cores) });
}

function checkChain(caller: string, shapes: readonly (readonly number[])[]): void {
  const refuse = (needs: string, at: number): never => {
    throw new EinloomError('shape', `${caller} needs ${needs}, but core ${at} has shape ${formatShape(shapes[at])}.`);
  };
  for (const [at, shape] of shapes.entries()) {
    if (shape.length !== shapes[0].length || (shape.length !== 3 && shape.length !== 4)) {
      refuse('cores that all have 3 axes or all have 4', at);
    }
    if ((at === 0 && shape[0] !== 1) || (at === shapes.length - 1 && shape.at(-1) !== 1)) {
      refuse('ranks of 1 at both ends', at);
    }
    const before = shapes[at - 1]?.at(-1) ?? 1;
    if (shape[0] !== before) refuse(`the rank ${before} that core ${at - 1} ends with`, at);
  }
}

export const isTrain = (value: unknown): value is Factorized<Tensor | StoredTensor> =>
  value instanceof Factorized && (value.format === 'tt' || value.format === 'ttMatrix');

function asFactorized(caller: string, given: TrainLike): Factorized<Tensor | StoredTensor> {
  if (isTrain(given)) return given;
  if (!isList(given) || given.length === 0) {
    const found =
      (given as unknown) instanceof Factorized ? `the format '${Object(given).format}'` : describeValue(given);
    throw new EinloomError(
      'argument',
      `${caller} takes a result of tt or ttMatrix, or its cores, but was given ${found}.`,
    );
  }
  const cores = Array.from(given, (core, at) => asTensor(core, `Core ${at}`));
  for (const [at, core] of cores.entries()) checkAnyTensor(core, `Core ${at}`);
  checkChain(
    caller,
    cores.map(({ shape }) => shape),
  );
  return trainOfCores(cores);
}

export function readTrain(caller: string, given: TrainLike): Train {
  const value = asFactorized(caller, given);
  return { value, cores: value.factors.map((core, at) => finiteValues(caller, core, `core ${at}`).x) };
}

/** Other cores, of any ranks, that make up a tensor in the same way. */
export function withCores({ value }: Train, cores: readonly Tensor[]): Factorized {
  return new Factorized(value.expression, cores, {}, { format: value.format, ranks: bondRanks(cores) });
}

/** The tensor's axes as the labels of their parts, and the labels at each site. */
export function partsOf({ value, cores }: Train): Modes & { sites: Labels[] } {
  const { inputs, output } = termsOf((value.expression as string).replaceAll(/ : \d+/g, ''));
  const sites = inputs.map((labels) => labels.flat().slice(1, -1));
  const sizes = cores.flatMap(siteShape);
  return { output, sites, sizes: new Map(sites.flat().map((label, at) => [label, sizes[at]])) };
}
