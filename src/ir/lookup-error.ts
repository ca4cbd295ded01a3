import { EinloomError } from '../base/errors.js';
import { evaluate, type Size } from './size.js';

/** A place in a program where a position is looked up. The two tensors are named as `nameOf` writes them. */
export interface LookupSite {
  readonly ids: string;
  readonly table: string;
  readonly size: Size;
}

/** The error for a looked-up position outside its axis. */
export function lookupError(site: LookupSite, position: number, dims?: ReadonlyMap<string, number>): EinloomError {
  const axis = `an axis of size ${evaluate(site.size, dims)} of ${site.table}`;
  return new EinloomError('index', `The position ${position} in ${site.ids} is outside ${axis}.`);
}

/** The number, from 1, of a site in a list, to which it is added if it is new. */
export function siteNumber(sites: LookupSite[], site: LookupSite): number {
  const known = sites.findIndex((other) => JSON.stringify(other) === JSON.stringify(site));
  return known < 0 ? sites.push(site) : known + 1;
}
