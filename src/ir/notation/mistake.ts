/** An error taken apart again, for tools that show its place in their own way. */
import type { EinloomError } from '../../base/errors.js';

export interface Mistake {
  /** The message without the place and the excerpt. */
  readonly reason: string;
  /** From 1. */
  readonly line: number;
  /** The text of that line, on each side of the place. */
  readonly before: string;
  readonly after: string;
}

/** Nothing, for an error that has no place in the text. */
export function mistakeIn(text: string, { message, position }: EinloomError): Mistake | undefined {
  if (!position) return undefined;
  const { line, column } = position;
  const characters = [...(text.replace(/^\uFEFF/, '').split(/\r\n?|\n/)[line - 1] ?? '')];
  return {
    reason: message.replace(/^Line \d+, column \d+: |\n.*\n *\^$/g, ''),
    line,
    before: characters.slice(0, column - 1).join(''),
    after: characters.slice(column - 1).join(''),
  };
}
