/** Contractions as plain data, which is how a plan is stored or sent to another machine. */

import { isComplexType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { checkChoice, checkFlag } from '../../base/options.js';
import { checkShape, describeValue } from '../../base/tensor.js';
import { SEMIRING_NAMES } from '../../ir/semiring.js';
import { sliceOf } from '../../plan/blocks.js';
import { type ContractionPath, orderFromPath } from '../../plan/path.js';
import { Contraction, type ContractionJob, type LabelledJob, labelJob } from './contraction.js';
import { canSlice } from './slicing.js';

/** A plan as plain data. */
export interface SavedPlan extends ContractionJob {
  /** The lowest version that can say what the plan computes: 2 with `rescale`, a `semiring` or a complex type, else 1. */
  readonly version: 1 | 2;
  /** The order, as `numpy.einsum_path` gives it. */
  readonly path: ContractionPath;
  /** Each sliced index with its block size. */
  readonly blocks: readonly (readonly [string, number])[];
  /** Whether the work that depends on no slice is done once, and its results are kept. */
  readonly sharesInvariant?: boolean;
  /** Whether the search proved that no order is better. */
  readonly optimal: boolean;
}

const LATEST_VERSION = 2;

export function checkSemiring({ semiring, rescale }: Pick<ContractionJob, 'semiring' | 'rescale'>): void {
  checkChoice(semiring, SEMIRING_NAMES, 'semiring');
  if (!semiring || !rescale) return;
  const remedy = semiring === 'max-times' ? "Use 'max-plus' on the logarithms" : 'Logarithms stay in range without it';
  throw new EinloomError('argument', `\`rescale\` does not apply to the semiring '${semiring}'. ${remedy}.`);
}

/** Checks a job that a user gave, and keeps a copy of it. */
export function checkedJob({ expression, shapes, sizes, dtype, rescale, semiring }: ContractionJob): LabelledJob {
  if (!Array.isArray(shapes)) {
    throw new EinloomError('argument', `plan takes a list of shapes, but was given ${describeValue(shapes)}.`);
  }
  for (const [at, shape] of shapes.entries()) checkShape(shape, `Operand ${at}`);
  checkChoice(dtype, ['f32', 'f64', 'c64', 'c128'], 'dtype');
  checkFlag(rescale, 'rescale');
  checkSemiring({ semiring, rescale });
  const source = labelJob({ expression, shapes, sizes, dtype, rescale: rescale || undefined, semiring });
  return { ...source, job: JSON.parse(JSON.stringify(source.job)) };
}

export function save({ source, blocks, path, once }: Contraction, optimal: boolean): SavedPlan {
  const { job, names } = source;
  const named = [...blocks].map(([label, size]) => [names[label], size] as const);
  const version = job.rescale || job.semiring || isComplexType(job.dtype) ? 2 : 1;
  return structuredClone({ version, ...job, path, blocks: named, ...(once && { sharesInvariant: true }), optimal });
}

export function restore(saved: SavedPlan): Contraction {
  const { version } = saved;
  if (!(Number.isInteger(version) && version >= 1 && version <= LATEST_VERSION) || !Array.isArray(saved.blocks)) {
    const problem = version > LATEST_VERSION ? `has version ${version}, which needs a newer einloom` : 'is damaged';
    throw new EinloomError('file', `The saved plan ${problem}.`);
  }
  const source = checkedJob(saved);
  const { network } = source.labelled;
  const blocks = new Map(saved.blocks.map((block) => [source.names.indexOf(block?.[0]), block?.[1]]));
  const isValid = [...blocks].every(
    ([label, size]) => Number.isInteger(size) && size >= 1 && size <= network.sizes[label],
  );
  if (!isValid || (blocks.size > 0 && !canSlice(source.node))) {
    throw new EinloomError('file', 'The saved plan is damaged: its blocks do not fit its indices.');
  }
  const order = orderFromPath(sliceOf(network, blocks), saved.path);
  return new Contraction(source, order, blocks, saved.sharesInvariant === true);
}
