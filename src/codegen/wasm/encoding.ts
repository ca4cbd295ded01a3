/** Numbers, vectors and sections in the WebAssembly binary format. */

/** Nested, so that joining bytes never copies them. */
export type Bytes = number | readonly Bytes[];

export function flatten(nested: Bytes, bytes: number[] = []): number[] {
  if (typeof nested === 'number') bytes.push(nested);
  else for (let at = 0; at < nested.length; at++) flatten(nested[at], bytes);
  return bytes;
}

/** Unsigned LEB128. */
export function unsigned(value: number): Bytes {
  return value < 0x80 ? value : [(value & 0x7f) | 0x80, unsigned(value >>> 7)];
}

/** Signed LEB128 of the low 32 bits, so that addresses above 2 GiB encode as the same bit pattern. */
export function signed(value: number): Bytes {
  const low = value & 0x7f;
  const rest = value >> 7;
  return rest === (low & 0x40 ? -1 : 0) ? low : [low | 0x80, signed(rest)];
}

export function vector(items: readonly Bytes[]): Bytes {
  return [unsigned(items.length), items];
}

/** Bytes preceded by their number. */
export function sized(bytes: Bytes): Bytes {
  return vector(flatten(bytes));
}

export const text = (ascii: string): Bytes => vector([...ascii].map((letter) => letter.charCodeAt(0)));

export function section(id: number, entries: readonly Bytes[]): Bytes {
  return entries.length === 0 ? [] : [id, sized(vector(entries))];
}

export const toArray = (bytes: Bytes): Uint8Array => Uint8Array.from(flatten(bytes));

export function concatenate(parts: readonly Uint8Array[]): Uint8Array<ArrayBuffer> {
  const whole = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return whole;
}
