/** Cuts the text of a spec or a bracket string into tokens. */

import { checkLimit } from '../../base/limits.js';
import { asTyped, INVISIBLE } from './pasted.js';
import { fail, failOnCharacter, type SourceLocation } from './source.js';

export interface Token extends SourceLocation {
  readonly kind: 'name' | 'quoted' | 'number' | 'symbol' | 'newline' | 'end';
  /** Normalized: a name in NFC, a quoted name without its quotes, a symbol in ASCII. */
  readonly value: string;
}

// A repetition without a bound would overflow the stack on a line of millions of letters.
const NAME = /[\p{L}_][\p{L}\p{M}\p{N}_\u200B]{0,99999}/uy;
const QUOTED = /"(?:[^"\\\r\n]|\\.){0,99999}"|[“”„＂][^“”＂"\r\n]*[“”＂"]/y;

const PATTERNS = [
  ['newline', /\r\n?|\n/y],
  ['blank', /[^\S\r\n]+|\u200B+|#[^\r\n]*/y],
  ['name', NAME],
  ['number', /(?:\d[\d\u200B]*\.?|\.\d)[\d\u200B]*(?:e[+-]?\d+)?/iy],
  ['symbol', /->|[<>=!]=|=\u0338|[-+*/%()[\],:=~<>→≤≥≠]/y],
] as const;

const SYMBOLS: Readonly<Record<string, string>> = { '→': '->', '≤': '<=', '≥': '>=', '≠': '!=' };

/** The text that a sticky pattern matches at an offset. */
export function matchAt(pattern: RegExp, text: string, offset: number): string | undefined {
  pattern.lastIndex = offset;
  return pattern.exec(text)?.[0];
}

const cleaned = (raw: string): string => (/[^ -~]/.test(raw) ? raw.replaceAll(INVISIBLE, '').normalize() : raw);

/** Whether a name reads back as itself without quotes. */
export function isIdentifier(name: string): boolean {
  return matchAt(NAME, name, 0) === name && cleaned(asTyped(name)) === name;
}

function unquoted(raw: string, at: SourceLocation): string {
  // This is what is left of a letter in a file that was not UTF-8.
  if (raw.includes('\uFFFD')) failOnCharacter({ ...at, offset: at.offset + raw.indexOf('\uFFFD') });
  try {
    return JSON.parse(`"${raw.slice(1, -1)}"`);
  } catch {
    fail(at, 'syntax', 'A quoted name must be a valid JSON string.');
  }
}

/** Only a quoted name is read from the text as it stands. */
function scan(at: SourceLocation, typed: string): [Token['kind'] | 'blank', string] {
  for (const [kind, pattern] of PATTERNS) {
    const raw = matchAt(pattern, typed, at.offset);
    if (raw) return [kind, raw];
  }
  const quoted = matchAt(QUOTED, at.text, at.offset);
  const first = typed[at.offset];
  if (quoted) return ['quoted', quoted];
  if (/["“”„]/.test(first)) fail(at, 'syntax', 'This quote is never closed.');
  failOnCharacter(at, /[\^²]/.test(first) ? ' Write a power as pow(x, y).' : '');
}

/**
 * One token at a time, so that the values of a large constant never all exist as tokens. A line break is a token only
 * where it ends a statement: outside brackets, and not after an operator.
 */
export function* tokenize(text: string): Generator<Token, void> {
  checkLimit(text.length, 'characters in a spec');
  // In UTF-16 that was read as UTF-8, every letter would be a name.
  if (text.includes('\0')) failOnCharacter({ text, offset: text.indexOf('\0') });
  const typed = asTyped(text);
  let depth = 0;
  let continues = true;
  for (let offset = 0; offset < text.length; ) {
    const at = { text, offset };
    const [kind, raw] = scan(at, typed);
    offset += raw.length;
    if (kind === 'blank' || (kind === 'newline' && (depth > 0 || continues))) continue;
    const value = kind === 'quoted' ? unquoted(raw, at) : cleaned(raw);
    yield { text, offset: at.offset, kind, value: (kind === 'symbol' && SYMBOLS[value]) || value };
    const closes = raw === ')' || raw === ']';
    if (closes) depth--;
    else if (raw === '(' || raw === '[') depth++;
    continues = kind === 'newline' || (kind === 'symbol' && !closes);
  }
  yield { text, offset: text.trimEnd().length, kind: 'end', value: '' };
}
