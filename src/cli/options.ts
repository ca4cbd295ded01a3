/** The options that several commands share. */

import { InvalidArgumentError, Option } from 'commander';
import { EinloomError } from '../base/errors.js';
import { NATIVE_MACHINES } from '../codegen/cpu/machine.js';
import { MAX_THREADS } from '../runtime/wasm/pool.js';

export function wholeNumber(least: number, most = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    const range = most < Number.MAX_SAFE_INTEGER ? `to ${most}` : 'up';
    throw new InvalidArgumentError(`It must be a whole number from ${least} ${range}.`);
  };
}

export function numberFrom(least: number): (text: string) => number {
  return (text) => {
    if (text.trim() !== '' && Number.isFinite(Number(text)) && Number(text) >= least) return Number(text);
    throw new InvalidArgumentError(`It must be a number from ${least} up.`);
  };
}

export function share(text: string): number {
  if (Number(text) > 0 && Number(text) < 1) return Number(text);
  throw new InvalidArgumentError('It must be a number above 0 and below 1.');
}

/** A positive amount, with one of these units after it. The unit `''` is that of a bare number. */
function amountIn(units: Readonly<Record<string, number>>, expected: string): (text: string) => number {
  return (text) => {
    const [, amount, unit = ''] = /^([\d.]+(?:e[+-]?\d+)?) ?([a-z]*)$/.exec(text.toLowerCase()) ?? [];
    const value = Number(amount) * units[unit];
    if (Number.isFinite(value) && value > 0) return Math.ceil(value);
    throw new InvalidArgumentError(`It must be ${expected}.`);
  };
}

export const byteCount = amountIn(
  { '': 1, b: 1, kb: 1e3, mb: 1e6, gb: 1e9, tb: 1e12, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30, tib: 2 ** 40 },
  'a number of bytes above 0, such as 4e9, 4GB or 512MiB',
);

/** Gives milliseconds. */
export const duration = amountIn(
  { '': 1e3, ms: 1, s: 1e3, m: 60e3, min: 60e3, h: 3600e3 },
  'a time above 0, such as 60, 500ms, 5m or 1h',
);

export const objectiveOption = (): Option =>
  new Option('--objective <objective>', 'what the order should minimize').choices(['time', 'flops']).default('time');

export const targetOption = (): Option =>
  new Option('--target <target>', 'the kind of kernel').choices(['wasm', 'wgsl', 'c']).default('wasm');

export const machineOption = (): Option =>
  new Option('--machine <machine>', "for c: the instructions to use; by default this processor's best").choices(
    Object.keys(NATIVE_MACHINES),
  );

export const seedOption = (): Option =>
  new Option('--seed <number>', 'for all that is random').argParser(wholeNumber(0)).default(0);

/** `others` are the back ends that a command has beside the two of the CPU. */
export const backendOption = (...others: string[]): Option =>
  new Option('--backend <backend>', 'what runs the kernels; native needs a C compiler')
    .choices(['wasm', 'native', ...others])
    .default('wasm');

export const threadsOption = (): Option =>
  new Option('--threads <count>', 'the most threads to use').argParser(wholeNumber(1, MAX_THREADS)).default(1);

/** Gathers each `NAME=SIZE` into a map. */
export const dimOption = (): Option =>
  new Option('--dim <name=size>', 'fix a symbolic size of an ONNX model; may be repeated').argParser(
    (text, earlier: ReadonlyMap<string, number> | undefined) => {
      const [, name, size] = /^(.+)=(\d+)$/s.exec(text) ?? [];
      if (name === undefined) throw new InvalidArgumentError('It must be a name and a size, as in sequence=128.');
      return new Map(earlier).set(name, wholeNumber(0)(size));
    },
  );

/** Gathers each `NAME=VALUE` into a map. */
export const fixOption = (): Option =>
  new Option('--fix <input=value>', "fix the value of an ONNX model's input; may be repeated").argParser(
    (text, earlier: ReadonlyMap<string, number[]> | undefined) => {
      const [, name, list = ''] = /^(.+)=(.+)$/s.exec(text) ?? [];
      const values = list.split(',').map((value) => (value.trim() === '' ? Number.NaN : Number(value)));
      if (!values.some(Number.isNaN)) return new Map(earlier).set(name, values);
      throw new InvalidArgumentError('It must be a name and numbers, as in sr=16000 or size=480,640.');
    },
  );

export const plannedBatchOption = (): Option =>
  new Option('--batch-size <count>', "plan a model's open batch for this size; any other still works").argParser(
    wholeNumber(1),
  );

/** For a command line whose options do not go together. */
export function refuse(message: string): never {
  throw new EinloomError('argument', message);
}

export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  einloom ${line}`).join('\n')}`;
}
