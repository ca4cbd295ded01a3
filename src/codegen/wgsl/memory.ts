/**
 * Loads and stores of single words and elements. A buffer is an array of 32-bit words, or of vectors of four if every
 * access to it is aligned. Loads that fall in one vector or one word then share it: eight neighboring `f16` weights,
 * or thirty-two `i4` ones, are one 16-byte load.
 */
import { BYTES, type ElementType } from '../../base/dtype.js';
import { product, quotient, times } from '../../ir/size.js';
import type { Buffer } from '../loop-nest.js';
import { divide } from './indexing.js';
import { add, aligned, type Integer, numberOf, scaled, shifted } from './integers.js';
import type { Condition, Shader } from './shader.js';

export const WORD_BYTES = 4;
export const QUAD_BYTES = 16;
const WORD_BITS = 32;

/** A place in a buffer, which exists if all the guards hold. */
export interface GuardedIndex {
  readonly index: Integer;
  readonly guards: readonly Condition[];
}

const WORD_TYPES: Partial<Record<ElementType, string>> = { f32: 'f32', f16: 'u32', bf16: 'u32', u8: 'u32', i6: 'u32' };

/** The type of the elements of a buffer's array. */
export function arrayTypeOf(shader: Shader, buffer: Buffer): string {
  if (shader.use(buffer).isAtomic) return 'atomic<u32>';
  const word = WORD_TYPES[buffer.dtype] ?? 'i32';
  return shader.quads.has(buffer) ? `vec4${word[0]}` : word;
}

/** The vector that holds a word, if its place there is known. A binding ends with its tensor, so that must be whole vectors. */
function quadOf(buffer: Buffer, word: Integer): ReturnType<typeof aligned> {
  const bits = times(product(buffer.shape), 8 * BYTES[buffer.dtype]);
  return quotient(bits, 8 * QUAD_BYTES) === undefined ? undefined : aligned(word, 4);
}

function elementAt(shader: Shader, buffer: Buffer, index: Integer, isStore: boolean): string {
  const bytes = shader.quads.has(buffer) ? QUAD_BYTES : WORD_BYTES;
  const usage = shader.use(buffer);
  usage.isWritten ||= isStore;
  return shader.element(usage.name, {
    buffer: shader.locals.includes(buffer) ? undefined : buffer,
    isStore,
    bytes,
    index,
  });
}

/** Zero where a guard fails. */
function fetch(shader: Shader, buffer: Buffer, { index, guards }: GuardedIndex): string {
  const key = [shader.use(buffer).name, shader.text(index), ...guards.map(({ text }) => text)].join();
  return shader.once(key, () => {
    if (guards.length === 0) return shader.let(elementAt(shader, buffer, index, false));
    const value = shader.var(`${arrayTypeOf(shader, buffer)}(0)`);
    shader.when(guards, () => shader.line(`${value} = ${elementAt(shader, buffer, index, false)};`));
    return value;
  });
}

function loadWord(shader: Shader, buffer: Buffer, { index, guards }: GuardedIndex): string {
  const usage = shader.use(buffer);
  const quad = quadOf(buffer, index);
  if (quad) usage.components.add(quad.rest);
  else usage.hasScalars = true;
  if (!quad || !shader.quads.has(buffer)) return fetch(shader, buffer, { index, guards });
  return `${fetch(shader, buffer, { index: quad.whole, guards })}.${'xyzw'[quad.rest]}`;
}

/** How to get an f32 from a word, given the element's lowest bit. */
const DECODERS: Partial<Record<ElementType, (word: string, bit: string) => string>> = {
  f16: (word, bit) => `unpack2x16float(${word} >> ${bit}).x`,
  bf16: (word, bit) => `bitcast<f32>((${word} >> ${bit}) << 16u)`,
  i8: (word, bit) => `f32(extractBits(${word}, ${bit}, 8u))`,
  u8: (word, bit) => `f32((${word} >> ${bit}) & 255u)`,
  i4: (word, bit) => `f32(extractBits(${word}, ${bit}, 4u))`,
};

function unsigned(shader: Shader, integer: Integer): string {
  return numberOf(integer) === undefined ? `u32(${shader.text(integer)})` : `${numberOf(integer)}u`;
}

/** Sixteen elements fill three words, and two of them straddle a pair. Counting in bits could overflow. */
function loadSixBits(shader: Shader, buffer: Buffer, { index, guards }: GuardedIndex): string {
  const first = scaled(divide(shader, 'quotient', index, 16), 3);
  const bit = scaled(divide(shader, 'remainder', index, 16), 6);
  const [low, high] = [bit, shifted(bit, 5)].map((at) =>
    loadWord(shader, buffer, { index: add(first, divide(shader, 'quotient', at, WORD_BITS)), guards }),
  );
  return `sixBits(${low}, ${high}, ${unsigned(shader, divide(shader, 'remainder', bit, WORD_BITS))})`;
}

/** An i32 from a buffer of those, and otherwise an f32. */
export function loadElement(shader: Shader, buffer: Buffer, place: GuardedIndex): string {
  if (buffer.dtype === 'i6') return loadSixBits(shader, buffer, place);
  const decode = DECODERS[buffer.dtype];
  if (!decode) return loadWord(shader, buffer, place);
  const bits = 8 * BYTES[buffer.dtype];
  const word = loadWord(shader, buffer, { ...place, index: divide(shader, 'quotient', place.index, WORD_BITS / bits) });
  return decode(word, unsigned(shader, scaled(divide(shader, 'remainder', place.index, WORD_BITS / bits), bits)));
}

/** A word to write, or to change atomically. */
export function wordTarget(shader: Shader, buffer: Buffer, index: Integer): string {
  shader.use(buffer).hasScalars = true;
  return elementAt(shader, buffer, index, true);
}

/** The vector to write, if these four places are one. */
export function quadTarget(shader: Shader, buffer: Buffer, places: readonly GuardedIndex[]): string | undefined {
  const quads = places.map(({ index, guards }) => (guards.length === 0 ? quadOf(buffer, index) : undefined));
  const [first] = quads;
  if (!first || quads.length < 4 || !shader.quads.has(buffer)) return undefined;
  if (!quads.every((quad, at) => quad?.rest === at && shader.text(quad.whole) === shader.text(first.whole)))
    return undefined;
  for (const at of quads.keys()) shader.use(buffer).components.add(at);
  return elementAt(shader, buffer, first.whole, true);
}
