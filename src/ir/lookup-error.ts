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

/** The number, from 1, of a site in a list, to which it is added if it is new. */
export function siteNumber(sites: LookupSite[], site: LookupSite): number {
  const known = sites.findIndex((other) => JSON.stringify(other) === JSON.stringify(site));
  return known < 0 ? sites.push(site) : known + 1;
}
