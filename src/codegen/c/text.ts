/** Users' text on its way into C, where it must stay text. */

const MAX_NAME = 32;
const MAX_COMMENT = 400;

/** Letters, digits and single underscores, from a letter on. A caller adds what keeps it apart from C's own names. */
export function stem(name: string, fallback: string): string {
  const words = name.match(/[A-Za-z0-9]+/g)?.join('_') ?? '';
  const short = words.slice(0, MAX_NAME).replace(/_$/, '');
  return /^[A-Za-z]/.test(short) ? short : `${fallback}${short}`;
}

/** One line of printable ASCII that can neither end its comment, start another, nor hold a trigraph or a backslash. */
export function comment(text: string): string {
  const ascii = text.replace(/[^ -~]|\\/gu, (letter) => `<U+${(letter.codePointAt(0) as number).toString(16)}>`);
  const short = ascii.length > MAX_COMMENT ? `${ascii.slice(0, MAX_COMMENT)} ...` : ascii;
  return `/* ${short.replace(/\*(?=\/)|\/(?=\*)|\?(?=\?)/g, '$& ')} */`;
}
