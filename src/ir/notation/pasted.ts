/** What word processors, papers and input methods put in place of plain text. */

/** What every character that cannot be seen becomes. Readers skip it, even inside a name or a number. */
export const INVISIBLE = '\u200B';

const PASTED: readonly [RegExp, string][] = [
  [/[\v\x85\u2028\u2029]/, '\n'],
  [/\p{DI}/u, INVISIBLE],
  [/[\u2010-\u2015−]/, '-'],
  [/[×·⋅∗]/, '*'],
  [/÷/, '/'],
  [/∼/, '~'],
  [/⟶/, '→'],
];

function typed(character: string): string {
  if (/[\uFF01-\uFF5E]/.test(character)) return character.normalize('NFKC');
  return PASTED.find(([pattern]) => pattern.test(character))?.[1] ?? character;
}

/** One character for one, so that a place in the result is the same place in the text. */
export function asTyped(text: string): string {
  return text.replace(/[^\n -~]/g, typed);
}
