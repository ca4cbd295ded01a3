/** What a file of tensors holds, before any tensor is read. */
import { EinloomError, suggestion } from '../base/errors.js';
import type { StoredTensor, Tensor } from '../base/tensor.js';
import { listed, printable, titleOf, UnreadableError } from './bytes.js';
import { finish, type Reading } from './source.js';

/** One tensor as a safetensors file holds it. */
export interface RawTensor {
  readonly dtype: string;
  readonly shape: number[];
  readonly bytes: Uint8Array;
}

/** The names of a file's tensors, and the way to read each. A fault in a tensor shows only when that one is read. */
export interface Catalog {
  /** In the file's order. */
  readonly names: readonly string[];
  readonly metadata: Map<string, string>;
  read(key: string, keepStored?: boolean): Reading<Tensor | StoredTensor>;
  /** For copying a tensor of any type from one safetensors file to another. */
  readRaw?(key: string): Reading<RawTensor | undefined>;
}

export function missingTensor(name: string | undefined, key: string, names: readonly string[]): EinloomError {
  const advice = suggestion(key, names.map(printable)) || ` It has ${listed(names)}.`;
  return new EinloomError('name', `${titleOf(name)} has no tensor '${printable(key)}'.${advice}`);
}

/** A `Map` in which some names stand for errors. Each is raised when its value is asked for. */
class PartlyReadable<T> extends Map<string, T> {
  override get(key: string): T | undefined {
    const value = super.get(key);
    if (value instanceof EinloomError) throw value;
    return value;
  }

  override *entries(): MapIterator<[string, T]> {
    for (const key of this.keys()) yield [key, this.get(key) as T];
  }

  override *values(): MapIterator<T> {
    for (const [, value] of this.entries()) yield value;
  }

  override [Symbol.iterator](): MapIterator<[string, T]> {
    return this.entries();
  }

  override forEach(visit: (value: T, key: string, map: Map<string, T>) => void, self?: unknown): void {
    for (const [key, value] of this.entries()) visit.call(self, value, key, this);
  }
}

/**
 * Reads every tensor. If one has a type that cannot be read, or is too large, its error waits until the caller takes it
 * from the map. If that is true of them all, the first error is raised at once.
 */
export function readAll(catalog: Catalog, keepStored?: boolean): Map<string, Tensor | StoredTensor> {
  const errors: EinloomError[] = [];
  const entries = catalog.names.map((key): [string, Tensor | StoredTensor] => {
    try {
      return [key, finish(catalog.read(key, keepStored))];
    } catch (error) {
      if (!(error instanceof UnreadableError || (error instanceof EinloomError && error.code === 'memory')))
        throw error;
      errors.push(error);
      return [key, error as never];
    }
  });
  if (errors.length === 0) return new Map(entries);
  if (errors.length === entries.length) throw errors[0];
  return new PartlyReadable(entries);
}
