/** Highlighting for specs and for WGSL. Each is a list of patterns, of which the first that matches names the token. */
import { StreamLanguage } from '@codemirror/language';
import { STATEMENT } from '../statements.js';

type Rules = readonly (readonly [RegExp, string | null])[];

const NUMBER = /^(?:0x[\da-f]+u?|(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?[uif]?)/i;
const NAME = /^[\p{L}_][\p{L}\p{M}\p{N}_]*/u;

/** `opening` applies to the first word of a line alone. */
function language(comment: string, rules: Rules, opening: Rules = []): StreamLanguage<unknown> {
  return StreamLanguage.define({
    languageData: { commentTokens: { line: comment } },
    token(stream) {
      if (stream.eatSpace()) return null;
      if (stream.match(comment)) {
        stream.skipToEnd();
        return 'comment';
      }
      const isFirst = stream.pos === stream.string.search(/\S/);
      const rule = (isFirst ? [...opening, ...rules] : rules).find(([pattern]) => stream.match(pattern));
      if (!rule) stream.next();
      return rule?.[1] ?? null;
    },
  });
}

export const SPEC = language(
  '#',
  [
    [/^"(?:[^"\\]|\\.)*"/, 'string'],
    [/^\d+(?:[x×]\d+)+/, 'number'],
    [NUMBER, 'number'],
    [/^(?:inf|nan|scalar)\b(?!\[)/, 'number'],
    [/^(?:f16|bf16|f32|f64|i4|i6|i8|i32)\b/, 'typeName'],
    [/^(?:(?:sum|max|min)(?=\[)|\w+(?=\())/, 'macroName'],
    [new RegExp(`${NAME.source}(?=\\[)`, 'u'), 'className'],
    [NAME, null],
    [/^[-+*/%=~<>!]+/, 'operator'],
  ],
  [[STATEMENT, 'keyword']],
);

export const WGSL = language('//', [
  [/^(?:fn|let|var|const|struct|if|else|for|loop|while|break|continue|return|true|false)\b/, 'keyword'],
  [/^(?:[fiu]32|bool|vec[234][fiu]?|array|atomic|ptr)\b/, 'typeName'],
  [/^(?:@\w+|\w+(?=\())/, 'macroName'],
  [NUMBER, 'number'],
  [NAME, null],
]);
