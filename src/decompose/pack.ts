/** Factorized tensors as plain named tensors and text, which is what a safetensors file holds. */

import { EinloomError } from '../base/errors.js';
import { asTensor, type TensorLike } from '../base/foreign.js';
import {
  checkAnyTensor,
  describeValue,
  type ReadonlyStoredTensor,
  type ReadonlyTensor,
  type StoredTensor,
  type Tensor,
} from '../base/tensor.js';
import type { Expression } from '../ir/notation/einsum.js';
import { Factorized, type FitSummary, FORMATS } from './factorized.js';
import type { Decomposable, DecomposeInput } from './target.js';

const KEY = 'einloom.factorized';
const VERSION = 1;

/** Named tensors with metadata, as `readTensors` gives them and `writeSafetensors` takes them. */
export interface PackedTensors<T = Tensor | StoredTensor> {
  /** The factors and the plain tensors, by name. */
  tensors: Map<string, T>;
  /** What puts the factors together again. */
  metadata: Map<string, string>;
}

/** What the metadata says of one factorized tensor. Its keys are part of the file format. */
interface PackedRecord extends Omit<FitSummary, 'history'> {
  readonly name: string;
  readonly expression: Expression;
  readonly sizes?: Factorized['sizes'];
  /** The names of their tensors. */
  readonly factors: readonly string[];
}

function checkMap(value: unknown, what: string): void {
  if (!(value instanceof Map))
    throw new EinloomError('argument', `${what} must be a Map, but is ${describeValue(value)}.`);
}

/**
 * Prepares factorized tensors for a file. It replaces each factorized tensor NAME by its factors, `NAME.factor0` and so
 * on. Other tensors pass through. The metadata entry `einloom.factorized` records a version, and each one's expression,
 * format, ranks and error.
 *
 * @param values Factorized and plain tensors, by name.
 * @example
 * const { tensors, metadata } = packFactorized(new Map([['w', await lowRank(eye(8), { rank: 2 })]]));
 * [...tensors.keys()]; // => ['w.factor0', 'w.factor1']
 * const bytes = writeSafetensors(tensors, { metadata });
 */
export function packFactorized(values: ReadonlyMap<string, DecomposeInput>): PackedTensors {
  checkMap(values, 'The argument of packFactorized');
  const tensors: PackedTensors['tensors'] = new Map();
  const entries: PackedRecord[] = [];
  const put = (name: string, given: TensorLike | ReadonlyStoredTensor): string => {
    const tensor = asTensor(given, `'${name}'`);
    checkAnyTensor(tensor, `'${name}'`);
    tensors.set(name, tensor);
    return name;
  };
  const unused = (name: string): string => (values.has(name) || tensors.has(name) ? unused(`${name}_`) : name);
  for (const [name, value] of values) {
    if (value instanceof Factorized) {
      const { format, expression, sizes, ranks, loweredFrom, error, converged } = value;
      const factors = value.factors.map((factor, at) => put(unused(`${name}.factor${at}`), factor));
      entries.push({ name, format, expression, sizes, factors, ranks, loweredFrom, error, converged });
    } else put(name, value);
  }
  return { tensors, metadata: new Map([[KEY, JSON.stringify({ version: VERSION, tensors: entries })]]) };
}

function damaged(problem: string, cause?: unknown): never {
  throw new EinloomError('file', `The metadata '${KEY}' is damaged: ${problem}`, { cause });
}

function isRecord(entry: PackedRecord | null): boolean {
  const isRanks = (ranks: unknown): boolean => Array.isArray(ranks) && ranks.every(Number.isSafeInteger);
  return (
    typeof entry?.name === 'string' &&
    FORMATS.some((format) => format === entry.format) &&
    Array.isArray(entry.factors) &&
    isRanks(entry.ranks) &&
    isRanks(entry.loweredFrom ?? []) &&
    typeof (entry.error ?? 0) === 'number' &&
    typeof entry.converged === 'boolean'
  );
}

function recordsOf(text: string): PackedRecord[] {
  let record: { version?: number; tensors?: PackedRecord[] } | null;
  try {
    record = JSON.parse(text);
  } catch (cause) {
    damaged('it is not JSON.', cause);
  }
  const { version, tensors } = record ?? {};
  if (typeof version === 'number' && version > VERSION) {
    const problem = `The factorized tensors have format version ${version}, but this einloom reads version ${VERSION}`;
    throw new EinloomError('file', `${problem}. Upgrade einloom.`);
  }
  if (version !== VERSION || !Array.isArray(tensors) || !tensors.every(isRecord))
    damaged('it lacks a field that it needs.');
  return tensors;
}

function assembled(entry: PackedRecord, tensors: ReadonlyMap<string, Tensor | StoredTensor>): Decomposable {
  const { name, expression, sizes } = entry;
  const factors = entry.factors.map((key) => tensors.get(key) ?? damaged(`'${name}' lacks its factor '${key}'.`));
  try {
    return new Factorized(expression, factors, { sizes }, { ...entry, history: [] });
  } catch (cause) {
    if (!(cause instanceof EinloomError)) throw cause;
    return damaged(`the factors of '${name}' do not fit its expression. ${cause.message}`, cause);
  }
}

/**
 * Puts together again the factorized tensors that `packFactorized` took apart. Without its metadata entry, the tensors
 * are given back as they are.
 *
 * @param packed The tensors and the metadata, as `readTensors` gives them.
 * @example
 * const { tensors, metadata } = packFactorized(new Map([['w', await lowRank(eye(8), { rank: 2 })]]));
 * const bytes = writeSafetensors(tensors, { metadata });
 * unpackFactorized(readTensors(bytes)).get('w')?.shape; // => [8, 8]
 */
export function unpackFactorized(
  packed: Readonly<PackedTensors<ReadonlyTensor | ReadonlyStoredTensor>>,
): Map<string, Decomposable> {
  const { tensors, metadata } = Object(packed) as PackedTensors;
  checkMap(tensors, '`tensors`');
  checkMap(metadata, '`metadata`');
  const text = metadata.get(KEY);
  const entries = text === undefined ? [] : recordsOf(text);
  const factors = new Set(entries.flatMap((entry) => entry.factors));
  const values = new Map<string, Decomposable>([...tensors].filter(([name]) => !factors.has(name)));
  for (const entry of entries) {
    if (values.has(entry.name)) damaged(`two tensors have the name '${entry.name}'.`);
    values.set(entry.name, assembled(entry, tensors));
  }
  return values;
}
