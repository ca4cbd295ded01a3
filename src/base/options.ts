/** Checks of the options that users pass. Each throws an error that names the option and what it was given. */

import { alternatives, EinloomError } from './errors.js';
import { describeValue } from './tensor.js';

/** Refuses anything but an object with known keys, since a misspelled option would be ignored silently. */
export function checkOptions(options: unknown, known: readonly string[], caller: string): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    const expected = `an object of options, { ${known.join(', ')} }`;
    throw new EinloomError('argument', `${caller} takes ${expected}, but was given ${describeValue(options)}.`);
  }
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown === undefined) return;
  throw new EinloomError('argument', `${caller} has no option '${unknown}'.${alternatives(unknown, known, 'options')}`);
}

/** Refuses anything but an object with a value for each name. A list or a Map would pass for one that is empty. */
export function checkRecord(value: unknown, name: string, example: string): void {
  if (typeof value === 'object' && value !== null && !(Symbol.iterator in value)) return;
  const expected = `an object with names for keys, such as ${example}`;
  throw new EinloomError('argument', `\`${name}\` must be ${expected}, but is ${describeValue(value)}.`);
}

/** A required value that is missing is checked as null. */
const found = (value: unknown): string => (value === null ? 'has no value' : `is ${describeValue(value)}`);

/** Refuses an option's value unless it is one of `choices`, or absent. */
export function checkChoice(value: unknown, choices: readonly string[], name: string): void {
  if (value === undefined || choices.includes(value as string)) return;
  const expected = choices.map((choice) => `'${choice}'`).join(' or ');
  throw new EinloomError('argument', `\`${name}\` must be ${expected}, but ${found(value)}.`);
}

/** Refuses an option's value unless it is a whole number from `least` up, or absent. */
export function checkCount(value: unknown, least: number, name: string, most = Infinity): void {
  if (value === undefined || (Number.isSafeInteger(value) && (value as number) >= least && (value as number) <= most))
    return;
  const expected = `a whole number from ${least} ${most < Infinity ? `to ${most}` : 'up'}`;
  throw new EinloomError('argument', `\`${name}\` must be ${expected}, but ${found(value)}.`);
}

export function checkFlag(value: unknown, name: string): void {
  if (value === undefined || typeof value === 'boolean') return;
  throw new EinloomError('argument', `\`${name}\` must be true or false, but is ${describeValue(value)}.`);
}
