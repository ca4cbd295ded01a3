/** The values of a `const`: one flat list, or lists nested as its shape is. */

import { type DType, isComplexType } from '../../base/dtype.js';
import { elementCount } from '../../base/tensor.js';
import { formatShape } from '../size.js';
import type { Parser } from './parser.js';
import { count, fail } from './source.js';
import type { Syntax } from './syntax.js';
import { literalOf } from './usage.js';

function numberIn(syntax: Syntax, dtype: DType): number {
  const value = literalOf(syntax) ?? fail(syntax.at, 'syntax', 'Expected a number, inf or nan.');
  return dtype !== 'i32' || value === (value | 0) ? value : fail(syntax.at, 'dtype', `An i32 cannot hold ${value}.`);
}

/** The values of one element. A complex one is a number or `complex(re, im)`, and has two. */
function parseElement(parser: Parser, dtype: DType): number[] {
  const syntax = parser.expression();
  if (!isComplexType(dtype)) return [numberIn(syntax, dtype)];
  const hasParts = syntax.kind === 'call' && syntax.name === 'complex' && syntax.args.length === 2;
  if (hasParts) return syntax.args.map((part) => numberIn(part, dtype));
  return [literalOf(syntax) ?? fail(syntax.at, 'syntax', 'Expected a number, or complex(re, im) of two numbers.'), 0];
}

export function parseValues(parser: Parser, shape: readonly number[], dtype: DType): number[] {
  if (shape.length === 0 && !parser.sees('[')) return parseElement(parser, dtype);
  const values: number[] = [];
  const list = (axis: number): void => {
    const at = parser.token;
    let isNested: boolean | undefined;
    const { length } = parser.list('[', ']', () => {
      isNested ??= axis + 1 < shape.length && (axis > 0 || parser.sees('['));
      return isNested ? list(axis + 1) : values.push(...parseElement(parser, dtype));
    });
    const expected = axis === 0 && !isNested ? elementCount(shape) : shape[axis];
    if (length === expected) return;
    const needs = count(expected, isNested ? 'list' : 'value');
    fail(
      at,
      'shape',
      `The shape ${formatShape(shape)} needs ${needs} here, but there ${length === 1 ? 'is' : 'are'} ${length}.`,
    );
  };
  list(0);
  return values;
}
