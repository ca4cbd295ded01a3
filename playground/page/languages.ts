/** Highlighting for specs, WGSL and C. Each is a list of patterns, of which the first that matches names the token. */
import { StreamLanguage } from '@codemirror/language';
import { STATEMENT } from '../statements.js';

type Rules = readonly (readonly [RegExp, string | null])[];

const NUMBER = /^(?:0x[\da-f]+u?|(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?[uif]?)/i;
const NAME = /^[\p{L}_][\p{L}\p{M}\p{N}_]*/u;

/** `opening` applies to the first word of a line alone. `/*` starts a comment in the languages that have `//`. */
function language(comment: string, rules: Rules, opening: Rules = []): StreamLanguage<unknown> {
  return StreamLanguage.define({
    languageData: { commentTokens: { line: comment } },
    startState: () => ({ isInComment: false }),
    token(stream, state) {
      if (stream.eatSpace()) return null;
      if (state.isInComment || (comment === '//' && stream.match('/*'))) {
        state.isInComment = !stream.match(/^.*?\*\//);
        if (state.isInComment) stream.skipToEnd();
        return 'comment';
      }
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

export const C = language(
  '//',
  [
    [/^(?:static|inline|extern|const|struct|typedef|enum|if|else|for|while|break|continue|return|sizeof)\b/, 'keyword'],
    [/^(?:void|char|int|unsigned|float|double|\w+_t|__m\d+\w?)\b/, 'typeName'],
    [/^"(?:[^"\\]|\\.)*"/, 'string'],
    [/^\w+(?=\()/, 'macroName'],
    [NUMBER, 'number'],
    [NAME, null],
  ],
  [[/^#\w+/, 'keyword']],
);
