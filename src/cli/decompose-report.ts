/** What `einloom decompose` did to each tensor, as data and as a table. */

import type { EinloomError } from '../base/errors.js';
import type { StoredTensor, Tensor } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { formatBytes, formatTable } from '../base/units.js';
import { bytesOf } from '../decompose/factorized.js';
import { type Decomposable, Factorized } from '../decompose/index.js';
import type { RawTensor } from '../io/catalog.js';
import { formatShape } from '../ir/size.js';

export interface TensorOutcome {
  readonly name: string;
  readonly original: Decomposable;
  readonly fit?: Factorized<Tensor | StoredTensor>;
  /** Why there is no fit. */
  readonly reason?: string;
  readonly error?: EinloomError;
}

/** A tensor of a type that cannot be read. It is copied if it comes from safetensors, and otherwise left out. */
export interface UnreadTensor {
  readonly name: string;
  readonly error: EinloomError;
  readonly raw?: RawTensor;
}

interface ReportRow
  extends Partial<Pick<Factorized, 'format' | 'ranks' | 'loweredFrom' | 'parameters' | 'error' | 'converged'>> {
  readonly name: string;
  readonly shape: readonly number[];
  readonly bytesBefore: number;
  readonly bytes: number;
  /** The reason, for a tensor that was copied. */
  readonly copied?: string;
}

interface DecomposeReport {
  readonly out: string;
  readonly bytesBefore: number;
  readonly bytes: number;
  readonly tensors: readonly ReportRow[];
  /** Present if there are any: arrays that a safetensors file cannot take, such as strings. */
  readonly leftOut?: readonly { name: string; reason: string }[];
}

function rowOf({ name, original, fit, reason }: TensorOutcome): ReportRow {
  const bytesBefore = original instanceof Factorized ? original.bytes : bytesOf(original);
  const row = { name, shape: original.shape, bytesBefore, bytes: fit?.bytes ?? bytesBefore };
  if (!fit) return { ...row, copied: reason };
  const { format, ranks, loweredFrom, parameters, error, converged } = fit;
  return { ...row, format, ranks, loweredFrom, parameters, error, converged };
}

function copiedRow(name: string, { shape, bytes }: RawTensor): ReportRow {
  return { name, shape, bytesBefore: bytes.length, bytes: bytes.length, copied: 'its values cannot be read' };
}

export function reportOf(
  out: string,
  outcomes: readonly TensorOutcome[],
  unread: readonly UnreadTensor[],
): DecomposeReport {
  const tensors = [...outcomes.map(rowOf), ...unread.flatMap(({ name, raw }) => (raw ? copiedRow(name, raw) : []))];
  const leftOut = unread.flatMap(({ name, error, raw }) => (raw ? [] : { name, reason: error.message }));
  const total = (key: 'bytes' | 'bytesBefore'): number => sumOf(tensors.map((row) => row[key]));
  return {
    out,
    bytesBefore: total('bytesBefore'),
    bytes: total('bytes'),
    tensors,
    ...(leftOut.length > 0 && { leftOut }),
  };
}

const ratioOf = ({ bytes, bytesBefore }: ReportRow | DecomposeReport): string =>
  `${(bytesBefore / bytes || 1).toFixed(2)}x`;

function cellsOf(row: ReportRow): string[] {
  const { name, shape, ranks, loweredFrom, error, converged, copied } = row;
  const notes = [
    copied && `copied: ${copied}`,
    loweredFrom && `ranks lowered from ${formatShape(loweredFrom)}`,
    converged === false && 'not converged',
  ];
  // A name comes from the file, and must not reach the terminal as a control sequence.
  const label = /\p{Cc}/u.test(name) ? JSON.stringify(name) : name;
  const sizes = [formatBytes(row.bytesBefore), formatBytes(row.bytes), ratioOf(row)];
  const note = notes.filter(Boolean).join('; ');
  return [label, formatShape(shape), ranks ? formatShape(ranks) : '-', ...sizes, error?.toPrecision(3) ?? '-', note];
}

export function formatReport(report: DecomposeReport): string {
  const header = ['tensor', 'shape', 'ranks', 'before', 'after', 'ratio', 'error', ''];
  const count = `${report.tensors.filter(({ ranks }) => ranks).length} of ${report.tensors.length} tensors factorized`;
  const sizes = `${formatBytes(report.bytesBefore)} to ${formatBytes(report.bytes)} (${ratioOf(report)})`;
  const table = formatTable([header, ...report.tensors.map(cellsOf)], [3, 4, 5, 6]);
  const leftOut = (report.leftOut ?? []).map(({ reason }) => `Left out: ${reason}`);
  return [table, '', ...leftOut, `Wrote ${report.out}: ${count}, ${sizes}.`].join('\n');
}
