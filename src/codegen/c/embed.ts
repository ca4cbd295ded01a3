/** Bytes as a C string literal, which compilers read many times faster than a list of numbers, and in far less memory. */

const BYTES_PER_LINE = 48;
/** A backslash and three octal digits. */
const MAX_ESCAPE = 4;
const encoder = new TextEncoder();

/** A question mark could begin a trigraph. */
const isPlain = (byte: number): boolean => byte >= 0x20 && byte < 0x7f && !'"\\?'.includes(String.fromCharCode(byte));
const isOctalDigit = (byte: number): boolean => byte >= 0x30 && byte < 0x38;

const spellings = (digits: number): Uint8Array[] =>
  Array.from({ length: 256 }, (_, byte) =>
    encoder.encode(isPlain(byte) ? String.fromCharCode(byte) : `\\${byte.toString(8).padStart(digits, '0')}`),
  );

const SHORT = spellings(1);
const FULL = spellings(3);

/** The definition of a static array with these contents, in ASCII. It may be longer than a JavaScript string can be. */
export function embed(name: string, data: ArrayBufferView): Uint8Array {
  const bytes = new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  const head = encoder.encode(`static const char ${name}[] =\n"`);
  const lineBreak = encoder.encode('"\n"');
  const tail = encoder.encode('";\n');
  const breaks = Math.floor(bytes.length / BYTES_PER_LINE);
  const text = new Uint8Array(head.length + MAX_ESCAPE * bytes.length + breaks * lineBreak.length + tail.length);
  let length = 0;
  const write = (part: Uint8Array): void => {
    for (let at = 0; at < part.length; at++) text[length++] = part[at];
  };
  write(head);
  for (let at = 0; at < bytes.length; at++) {
    if (at > 0 && at % BYTES_PER_LINE === 0) write(lineBreak);
    // A short escape would take a digit that follows it for its own.
    write((isOctalDigit(bytes[at + 1]) ? FULL : SHORT)[bytes[at]]);
  }
  write(tail);
  return text.subarray(0, length);
}
