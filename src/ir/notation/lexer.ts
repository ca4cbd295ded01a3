import { fail, failOnCharacter, type Place } from './source.js';

export interface Token extends Place {
  readonly kind: 'name' | 'quoted' | 'number' | 'symbol' | 'newline' | 'end';
  /** Normalised: a name in NFC, a quoted name without its quotes, a symbol in ASCII. */
  readonly value: string;
}

const NAME = /[\p{L}_][\p{L}\p{M}\p{N}_]*/uy;

const PATTERNS = [
  ['newline', /\r\n?|\n/y],
  ['blank', /(?:[^\S\r\n]|\u200B)+|#[^\r\n]*/y],
  ['name', NAME],
  ['number', /(?:\d+\.?\d*|\.\d+)(?:e[+\-−]?\d+)?/iy],
  ['symbol', /[-−–]>|[<>=!]=|[-+*/%()[\],:=~<>→⟶−–×·⋅∗≤≥≠]/y],
  ['quoted', /"(?:[^"\\\r\n]|\\.)*"/y],
] as const;

/** What word processors and papers put in place of ASCII. */
const PASTED: readonly [RegExp, string][] = [
  [/[→⟶]/, '->'],
  [/[−–]/, '-'],
  [/[×·⋅∗]/, '*'],
  [/≤/, '<='],
  [/≥/, '>='],
  [/≠/, '!='],
];

/** The text that a sticky pattern matches at a place. */
export function matchAt(pattern: RegExp, { text, offset }: Place): string | undefined {
  pattern.lastIndex = offset;
  return pattern.exec(text)?.[0];
}

/** Whether a name reads back as itself without quotes. */
export function isIdentifier(name: string): boolean {
  return matchAt(NAME, { text: name, offset: 0 }) === name && name.normalize() === name;
}

function normalize(kind: Token['kind'], raw: string, at: Place): string {
  if (kind === 'name') return raw.normalize();
  if (kind !== 'quoted')
    return /^[ -~]*$/.test(raw) ? raw : PASTED.reduce((text, [from, to]) => text.replace(from, to), raw);
  try {
    return JSON.parse(raw);
  } catch {
    fail(at, 'syntax', 'A quoted name must be a valid JSON string.');
  }
}

function scan(at: Place): [(typeof PATTERNS)[number][0], string] {
  for (const [kind, pattern] of PATTERNS) {
    const raw = matchAt(pattern, at);
    if (raw) return [kind, raw];
  }
  if (at.text[at.offset] === '"') fail(at, 'syntax', 'This quote is never closed.');
  failOnCharacter(at, at.text[at.offset] === '^' ? ' Write a power as pow(x, y).' : '');
}

/** A line break is a token only where it ends a statement: outside brackets, and not after an operator. */
export function tokenize(text: string): Token[] {
  const tokens: Token[] = [];
  let depth = 0;
  let continues = true;
  for (let offset = 0; offset < text.length; ) {
    const at = { text, offset };
    const [kind, raw] = scan(at);
    offset += raw.length;
    if (kind === 'blank' || (kind === 'newline' && (depth > 0 || continues))) continue;
    tokens.push({ text, offset: at.offset, kind, value: normalize(kind, raw, at) });
    const closes = raw === ')' || raw === ']';
    if (closes) depth--;
    else if (raw === '(' || raw === '[') depth++;
    continues = kind === 'newline' || (kind === 'symbol' && !closes);
  }
  tokens.push({ text, offset: text.trimEnd().length, kind: 'end', value: '' });
  return tokens;
}
