/** Errors that point at a place in the user's text. */

import { EinloomError, type ErrorCode } from '../../base/errors.js';
import { checkLimit, type Limit } from '../../base/limits.js';

/** A place in the text that the user wrote. */
export interface SourceLocation {
  readonly text: string;
  readonly offset: number;
}

/** How much of a long line is shown on each side of the caret. */
const EXCERPT_RADIUS = 70;

/** Throws an error that gives the line and column, and shows the line with a caret under the place. */
export function fail({ text, offset }: SourceLocation, code: ErrorCode, message: string): never {
  const lines = text.slice(0, offset).split(/\r\n?|\n/);
  const before = lines[lines.length - 1].replace(/^\uFEFF/, '');
  const after = text.slice(offset, offset + EXCERPT_RADIUS).split(/[\r\n]/)[0];
  const position = { line: lines.length, column: before.replace(/[\uDC00-\uDFFF]/g, '').length + 1 };
  const lead = before.slice(-EXCERPT_RADIUS);
  const line = (lead + after).replace(/[\s\p{Cc}]/gu, ' ');
  const indent = lead.replace(/[\p{M}\p{Cf}]/gu, '').replace(/./gsu, ' ');
  const where = `Line ${position.line}, column ${position.column}`;
  throw new EinloomError(code, `${where}: ${message}\n  ${line}\n  ${indent}^`, { position });
}

export function codeOf(character: string): string {
  return `U+${character.codePointAt(0)?.toString(16).toUpperCase().padStart(4, '0')}`;
}

/** Refuses the character at a place, by its code point too, since it may be invisible or look like another. */
export function failOnCharacter(at: SourceLocation, advice = ''): never {
  const [character] = at.text.slice(at.offset);
  if (/[\0\uFFFD]/.test(character)) fail(at, 'syntax', 'This text is not valid UTF-8. Save it as UTF-8.');
  fail(at, 'syntax', `Unexpected character '${character.replace(/\p{Cc}/u, '?')}' (${codeOf(character)}).${advice}`);
}

/** `1 axis`, `2 axes`. */
export function count(amount: number, one: string, many = `${one}s`): string {
  return `${amount} ${amount === 1 ? one : many}`;
}

/** Gives a place to the errors of code that knows nothing of the text. */
export function located<T>(at: SourceLocation, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (error instanceof EinloomError && !error.position) fail(at, error.code, error.message);
    throw error;
  }
}

export function checkLimitAt(at: SourceLocation, amount: number, limit: Limit): void {
  located(at, () => checkLimit(amount, limit));
}
