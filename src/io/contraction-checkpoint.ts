/**
 * The checkpoint of `einloom contract` is one safetensors file. Its tensors are flat, with complex numbers as pairs:
 *
 *     sum        the sum so far for the block of the result that is under way, if there is one
 *     result     the result with its finished blocks, if there are any
 *     exponents  the exponent of each of those blocks
 *
 * Its metadata has the format's version, a checksum, and JSON for the rest. That includes the plan, since a search
 * with a time budget would not find the same one again.
 */

import { ARRAYS, arrayLength } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { elementCount, type Tensor, type TensorData } from '../base/tensor.js';
import type { CollectorState } from '../runtime/slices/collector.js';
import type { Contraction } from '../runtime/slices/contraction.js';
import { digestOf } from '../runtime/slices/digest.js';
import { partFrom } from '../runtime/slices/resumable.js';
import { restore, type SavedPlan } from '../runtime/slices/saved.js';
import { fileError } from './bytes.js';
import type { Catalog } from './catalog.js';
import { frameOf, safetensorsCatalog } from './safetensors.js';
import { writeFrame } from './safetensors-header.js';
import { type ByteSource, finish } from './source.js';

const VERSION = 1;
const KEYS = {
  version: 'einloom.contraction.version',
  checksum: 'einloom.contraction.checksum',
  record: 'einloom.contraction',
};
const TENSORS = ['sum', 'result', 'exponents'] as const;

export interface ContractionCheckpoint {
  readonly plan: SavedPlan;
  /** What `operandDigest` gave. */
  readonly operands: string;
  readonly state: CollectorState;
}

interface StoredProgress extends Pick<ContractionCheckpoint, 'plan' | 'operands'> {
  /** Counted in slices and not in batches, whose size may change from one release to the next. */
  readonly slices: number;
  readonly sumExponent?: number;
}

type CheckpointArrays = Partial<Record<(typeof TENSORS)[number], TensorData>>;

function checksumOf(record: string, arrays: CheckpointArrays): Promise<string> {
  return digestOf(
    record,
    TENSORS.flatMap((key) => arrays[key] ?? []),
  );
}

/** The file, in parts. */
export async function writeContractionCheckpoint({
  plan,
  operands,
  state,
}: ContractionCheckpoint): Promise<Uint8Array[]> {
  const { slices, sum, result, exponents } = state;
  const record = JSON.stringify({ plan, operands, slices, sumExponent: sum?.exponent } satisfies StoredProgress);
  const arrays = { sum: sum?.data, result, exponents: Float64Array.from(exponents) };
  const tensors = Object.entries(arrays).flatMap(([key, data]): [string, Tensor][] =>
    data ? [[key, { data, shape: [data.length] }]] : [],
  );
  const metadata = {
    [KEYS.version]: String(VERSION),
    [KEYS.checksum]: await checksumOf(record, arrays),
    [KEYS.record]: record,
  };
  return writeFrame(frameOf(new Map(tensors), metadata));
}

/** Undefined unless the arrays are what the contraction has after so many slices. */
function stateOf(
  contraction: Contraction,
  { slices, sumExponent }: StoredProgress,
  arrays: CheckpointArrays,
): CollectorState | undefined {
  const { slicing, isSliced, source } = contraction;
  if (!Number.isSafeInteger(slices) || slices < 0 || slices > slicing.sliceCount) return undefined;
  const { result, exponents } = arrays;
  const { dtype } = source.job;
  const blocks = isSliced ? Math.floor(slices / slicing.slicesPerBlock) : 0;
  const length = arrayLength(dtype, elementCount(source.node.shape as number[]));
  const hasResult = blocks === 0 ? !result : result instanceof ARRAYS[dtype] && result.length === length;
  const sum = arrays.sum && partFrom(contraction, slices - 1, arrays.sum, sumExponent);
  const hasSum = slices > blocks * slicing.slicesPerBlock ? sum : !arrays.sum;
  return hasResult && hasSum && exponents?.length === blocks
    ? { slices, sum, result, exponents: [...exponents] }
    : undefined;
}

export async function readContractionCheckpoint(
  source: ByteSource<Uint8Array>,
  name: string,
): Promise<ContractionCheckpoint> {
  let file: Catalog;
  try {
    file = finish(safetensorsCatalog(source, name));
  } catch (cause) {
    if (!(cause instanceof EinloomError)) throw cause;
    throw new EinloomError(
      'file',
      fileError(name, 'is not a checkpoint of a contraction, or is a damaged one').message,
      { cause },
    );
  }
  const version = file.metadata.get(KEYS.version);
  if (version === undefined) throw fileError(name, 'holds tensors, but is not a checkpoint of a contraction');
  if (Number(version) > VERSION)
    throw fileError(
      name,
      `is a checkpoint of format version ${Number(version)}, but this einloom reads up to ${VERSION}. Update einloom`,
    );

  const arrays: CheckpointArrays = {};
  for (const key of TENSORS) if (file.names.includes(key)) arrays[key] = (finish(file.read(key)) as Tensor).data;
  const text = file.metadata.get(KEYS.record) ?? '';
  const damaged = fileError(name, 'is a damaged checkpoint. Delete it to start again');
  if (version !== String(VERSION) || file.metadata.get(KEYS.checksum) !== (await checksumOf(text, arrays)))
    throw damaged;
  const record: StoredProgress = JSON.parse(text);
  const state = stateOf(restore(record.plan), record, arrays);
  if (!state) throw damaged;
  return { plan: record.plan, operands: record.operands, state };
}
