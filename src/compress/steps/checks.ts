/** What every method checks before any long work starts. */

import { EinloomError } from '../../base/errors.js';
import { checkChoice, checkCount, checkOptions } from '../../base/options.js';
import { describeValue, type Tensor } from '../../base/tensor.js';
import { signatureOf } from '../../ir/signature.js';
import { type Data, exampleCount, type ReadonlyData } from '../../nn/batches.js';
import { givenInputs } from '../../nn/graph.js';
import { checkIsModel, fixedBatchOf, type Model } from '../../nn/model.js';
import { rows } from '../../nn/predict.js';
import type { Parameter } from '../../nn/scope.js';
import { mul } from '../../ops/elementwise.js';
import { sum } from '../../ops/reduce.js';
import { checkData, checkShapes } from '../../runtime/checks.js';
import { SELECTION_OPTIONS } from './selection.js';

/** Runs on the engine, for any element type: zero times an infinity or a NaN is a NaN. */
export const isAllFinite = (value: Parameter): boolean => sum(mul(value, 0)).data[0] === 0;

export function checkModel(caller: string, model: Model): void {
  checkIsModel(caller, model);
  const spoilt = Object.keys(model.parameters).find((name) => !isAllFinite(model.parameters[name]));
  if (spoilt !== undefined)
    throw new EinloomError('argument', `${caller}: the parameter '${spoilt}' holds a value that is not finite.`);
}

/** The data must have examples for each input of the model, of the right shape and finite. */
export function checkExamples(caller: string, model: Model, given: ReadonlyData): asserts given is Data {
  const data = given as Data;
  const count = exampleCount(data);
  const missing = model.inputs.find((name) => !Object.hasOwn(data, name));
  if (missing !== undefined)
    throw new EinloomError('name', `${caller}: the data has no '${missing}', which is an input of the model.`);
  const signature = signatureOf({ inputs: givenInputs(model.contents.program), outputs: [], updates: [] });
  const batchOf = (name: string): Tensor => rows(data[name], 0, Math.min(count, fixedBatchOf(model) ?? count));
  checkShapes(
    signature,
    signature.input.map((port) => checkData(batchOf(port.name), port, 'input')),
  );
  const spoilt = Object.keys(data).find((name) => !data[name].data.every(Number.isFinite));
  if (spoilt !== undefined)
    throw new EinloomError('argument', `${caller}: the data '${spoilt}' holds a value that is not finite.`);
}

/** Refuses an option's value unless it is a finite number that passes `isValid`, or absent. */
export function checkNumber(value: unknown, name: string, expected: string, isValid: (value: number) => boolean): void {
  if (value === undefined || (Number.isFinite(value) && isValid(value as number))) return;
  throw new EinloomError('argument', `\`${name}\` must be a number ${expected}, but is ${describeValue(value)}.`);
}

export const checkRatio = (ratio: unknown, name = 'ratio'): void =>
  checkNumber(ratio, name, 'from 1 up', (value) => value >= 1);

/** For the weight of a penalty. */
export const checkStrength = (value: unknown, name: string): void =>
  checkNumber(value, name, 'from 0 up', (strength) => strength >= 0);

/** For a share of something, such as of the energy to drop. */
export const checkShare = (value: unknown, name: string): void =>
  checkNumber(value, name, 'from 0 up to 1', (share) => share >= 0 && share < 1);

/** For a share of something to keep, such as of the squared singular values. */
export const checkEnergy = (value: unknown, name: string): void =>
  checkNumber(value, name, 'above 0 and at most 1', (share) => share > 0 && share <= 1);

/** For a rank or a width that `byLayer` reads. */
export const checkWidth = (value: unknown, name: string): void => checkCount(value, 1, name);

/** Refuses options that have more than one of these. */
export function checkExclusive<T extends object>(
  caller: string,
  options: T,
  names: readonly (keyof T & string)[],
): void {
  const [one, other] = names.filter((name) => options[name] !== undefined);
  if (other) throw new EinloomError('argument', `${caller} takes \`${one}\` or \`${other}\`, but not both.`);
}

export type OptionCheck = (value: unknown, name: string) => void;

export function countFrom(least: number, most?: number): OptionCheck {
  return (value, name) => checkCount(value, least, name, most);
}

export function oneOf(...choices: readonly string[]): OptionCheck {
  return (value, name) => checkChoice(value, choices, name);
}

/** What a method takes. */
export interface MethodSignature {
  readonly caller: string;
  /** The options that can be checked on their own. All methods also take `ratio`, `layers` and `keep`. */
  readonly checks: Readonly<Record<string, OptionCheck>>;
  /** The names of the options that are checked where they are used. */
  readonly others?: readonly string[];
  /** Of each list, one option at most may be given. */
  readonly exclusive?: readonly (readonly string[])[];
  readonly isDataOptional?: boolean;
}

/** The first step of every method. */
export function checkCall(
  signature: MethodSignature,
  model: Model,
  data: ReadonlyData | undefined,
  options: object,
): asserts data is Data | undefined {
  const { caller, others = [], exclusive = [] } = signature;
  const checks = { ratio: checkRatio, ...signature.checks };
  const given = options as Record<string, unknown>;
  checkOptions(given, [...new Set([...Object.keys(checks), ...SELECTION_OPTIONS, ...others])], caller);
  for (const [name, check] of Object.entries(checks)) check(given[name], name);
  for (const names of exclusive) checkExclusive(caller, given, names);
  checkModel(caller, model);
  if (data !== undefined || !signature.isDataOptional) checkExamples(caller, model, data as Data);
}

export class UnreachableRatio extends EinloomError {
  constructor(
    caller: string,
    ratio: number,
    readonly best: number,
  ) {
    super(
      'argument',
      `${caller} cannot reach a ratio of ${ratio}. The best possible is ${Math.floor(best * 100) / 100}.`,
    );
  }
}

/** Refuses a ratio above the `best` that the least ranks give. */
export function checkReachable(caller: string, ratio: number, best: number): void {
  if (!(ratio <= best)) throw new UnreachableRatio(caller, ratio, best);
}
