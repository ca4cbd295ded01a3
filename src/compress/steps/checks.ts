/** What every method checks before any long work starts. */

import { EinloomError } from '../../base/errors.js';
import { checkCount } from '../../base/options.js';
import { describeValue, type Tensor } from '../../base/tensor.js';
import { signatureOf } from '../../ir/signature.js';
import { type Data, exampleCount } from '../../nn/batches.js';
import { givenInputs } from '../../nn/graph.js';
import { checkIsModel, fixedBatchOf, type Model } from '../../nn/model.js';
import { rows } from '../../nn/predict.js';
import type { Parameter } from '../../nn/scope.js';
import { mul } from '../../ops/elementwise.js';
import { sum } from '../../ops/reduce.js';
import { checkData, checkShapes } from '../../runtime/checks.js';

/** Runs on the engine, for any element type: zero times an infinity or a NaN is a NaN. */
export const isAllFinite = (value: Parameter): boolean => sum(mul(value, 0)).data[0] === 0;

export function checkModel(caller: string, model: Model): void {
  checkIsModel(caller, model);
  const spoilt = Object.keys(model.parameters).find((name) => !isAllFinite(model.parameters[name]));
  if (spoilt !== undefined)
    throw new EinloomError('argument', `${caller}: the parameter '${spoilt}' holds a value that is not finite.`);
}

/** The data must have examples for each input of the model, of the right shape and finite. */
export function checkExamples(caller: string, model: Model, data: Data): void {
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

/** For the share of the squared singular values to keep. */
export const checkEnergy = (energy: unknown): void =>
  checkNumber(energy, 'energy', 'above 0 and at most 1', (share) => share > 0 && share <= 1);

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

/** Refuses a ratio above the `best` that the least ranks give. */
export function checkReachable(caller: string, ratio: number, best: number): void {
  if (ratio <= best) return;
  const most = Math.floor(best * 100) / 100;
  throw new EinloomError('argument', `${caller} cannot reach a ratio of ${ratio}. The best possible is ${most}.`);
}
