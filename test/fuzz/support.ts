/** Seeded mutations of valid input. For a long search: FC_SEED=7 FUZZ_SCALE=100 npx vitest run test/fuzz --testTimeout 0 */
import { expect } from 'vitest';
import { createRandom } from '../../src/base/random.js';
import { checkAnyTensor } from '../../src/base/tensor.js';
import { EinloomError } from '../../src/index.js';

export class Dice {
  private readonly random: () => number;

  constructor(seed: number) {
    this.random = createRandom(seed);
  }

  below(count: number): number {
    return Math.floor(this.random() * count);
  }

  pick<T>(items: ArrayLike<T>): T {
    return items[this.below(items.length)];
  }

  /** A few items replaced, inserted, dropped or swapped. `other` draws one to put in place of the given one. */
  edit<T>(original: readonly T[], other: (item: T) => T): T[] {
    const items = [...original];
    for (let edits = this.pick([1, 1, 1, 2, 3]); edits > 0 && items.length > 0; edits--) {
      const [at, to, kind] = [this.below(items.length), this.below(items.length), this.below(10)];
      if (kind === 0) items.splice(at, 0, other(items[to]));
      else if (kind === 1) items.splice(at, 1);
      else if (kind === 2) [items[at], items[to]] = [items[to], items[at]];
      else items[at] = other(items[at]);
    }
    return items;
  }

  /** Mostly a token for one of its own kind, so that many results still parse. */
  text(original: string): string {
    const tokens = original.match(/"[^"]*"|\p{L}[\p{L}\d]*|[\d.]+|->|[<>=!]=|\S|\n/gu) ?? [];
    const kindOf = (token: string) => [/^["\p{L}]/u, /^\d/, /^[-+*/%<>]$/].findIndex((kind) => kind.test(token));
    const other = (token: string): string => {
      if (this.below(8) === 0) return this.pick(ODD_TOKENS);
      if (kindOf(token) === 1) return this.pick(NUMBERS);
      const alike = this.pick(tokens.filter((candidate) => kindOf(candidate) === kindOf(token)));
      return kindOf(token) === 0 && this.below(4) === 0 ? this.pick(FORMS)(token, alike, this.pick(NUMBERS)) : alike;
    };
    return this.edit(tokens, other).join(' ');
  }

  bytes(original: Uint8Array): Uint8Array {
    const bytes = Uint8Array.from(original);
    for (let edits = 1 + this.below(3); edits > 0; edits--) {
      const [at, kind] = [this.below(bytes.length), this.below(4)];
      if (kind === 0) bytes.fill(this.pick([0, 255]), at, at + this.pick([2, 4, 8]));
      else bytes[at] = kind === 1 ? this.below(256) : this.pick(Buffer.from('0129e-,()[]{}"\'\\'));
    }
    return this.below(10) === 0 ? bytes.subarray(0, this.below(bytes.length)) : bytes;
  }

  /** One value somewhere in the tree is changed, or left out. */
  json(value) {
    if (typeof value !== 'object' || value === null || this.below(8) === 0) {
      if (typeof value === 'string' && this.below(2) === 0) return this.text(value);
      return typeof value === 'number' && this.below(2) === 0 ? Number(this.pick(NUMBERS)) : this.pick(ODD_VALUES);
    }
    const key = this.pick(Object.keys(value));
    if (key === undefined) return this.pick(ODD_VALUES);
    return Array.isArray(value)
      ? value.with(Number(key), this.json(value[key]))
      : { ...value, [key]: this.json(value[key]) };
  }
}

const NUMBERS = '0 0 1 1 2 2 3 4 5 7 16 255 0.5 1e-50 65536 2147483647 4294967297 9007199254740993 1e999'.split(' ');
const ODD_TOKENS = [
  ...'()[],:=~%"#\n\0\\…→\u200B\u0301\uD800',
  '->',
  '...',
  '()',
  '[]',
  '""',
  'inf',
  'nan',
  '__proto__',
];
const ODD_VALUES = [undefined, null, true, -1, 1.5, 1e300, '', 'x', '__proto__', [], [0], [null], ['y'], [[]], {}];
const FORMS: ((own: string, other: string, number: string) => string)[] = [
  (own, other) => `(${own} ${other})`,
  (own, other) => `${own} + ${other}`,
  (own, other, number) => `(${own} - ${other}) % ${number}`,
  (own, _, number) => `${number} * ${own}`,
  (own, _, number) => `${own} - ${number}`,
  (own, _, number) => `${own} : ${number}`,
  (own, other) => `size(${other}) - ${own}`,
  (own, other) => `size(${other}) * ${own}`,
  (own, other) => `${own} % ${other}`,
  (own) => `i32(${own})`,
];

/**
 * Tries mutations, each of which must be accepted or refused with an EinloomError. Both outcomes must occur, or the
 * mutations test nothing.
 */
export async function fuzz<T>(runs: number, draw: (dice: Dice) => T, attempt: (sample: T) => unknown): Promise<void> {
  const [dice, outcomes] = [new Dice(Number(process.env.FC_SEED ?? 1)), new Set<string>()];
  const failures = new Map<string, string>();
  for (let run = 0; run < runs * Number(process.env.FUZZ_SCALE ?? 1); run++) {
    const sample = draw(dice);
    try {
      await attempt(sample);
      outcomes.add('accepted');
    } catch (error) {
      if (error instanceof EinloomError) outcomes.add('refused');
      else failures.set(error.stack.split('\n')[1], `${error.stack}\nIn run ${run}: ${JSON.stringify(sample)}`);
    }
  }
  if (failures.size > 0) throw new Error([...failures.values()].join('\n\n'));
  if (outcomes.size < 2) throw new Error(`Every mutation was ${[...outcomes]}.`);
}

/** What a reader gives must be a tensor. If it is not, that is no refusal. */
export function expectWellFormed(value): void {
  expect(() => checkAnyTensor(value, 'The result')).not.toThrow();
}
