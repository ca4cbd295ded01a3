import { EinloomError } from './errors.js';
import type { Size } from './size.js';

/** A place in a program where a position is looked up. */
export interface LookupSite {
  readonly ids: string;
  readonly table: string;
  readonly size: Size;
}

/** The error for a looked-up position outside its axis. `ids` and `table` are names as `nameOf` writes them. */
export function lookupError(ids: string, value: number, table: string, size: number): EinloomError {
  return new EinloomError('index', `The position ${value} in ${ids} is outside an axis of size ${size} of ${table}.`);
}
