/** The sizes in a spec that are rounded: `floor(n / 2)`, `ceil(n / 2)` and `ceil(log2(n))`. */

import { ceilDivide, ceilLog2, floorDivide } from '../derived.js';
import { allDimsOf, type Size } from '../size.js';
import { argumentOf, type IndexOf, sizeOf } from './index-expression.js';
import { fail } from './source.js';
import type { Syntax } from './syntax.js';

/** The name of a derived dim is its formula, which nesting could double at each level. */
const MAX_FORMULA_LENGTH = 4096;

function rounded(syntax: Syntax, isUp: boolean, indexOf: IndexOf): Size {
  const power = isUp && argumentOf(syntax, 'log2');
  if (power) return ceilLog2(sizeOf(power, indexOf));
  if (syntax.kind === 'product') {
    const { inverse, value } = syntax.links[syntax.links.length - 1];
    const divisor = sizeOf(value, indexOf);
    const dividend = sizeOf({ ...syntax, links: syntax.links.slice(0, -1) }, indexOf);
    if (inverse && typeof divisor === 'number' && divisor > 0)
      return (isUp ? ceilDivide : floorDivide)(dividend, divisor);
  }
  fail(syntax.at, 'syntax', 'Expected a size over a positive number, as in floor((n + 1) / 2).');
}

/** Nothing if the syntax is no call of `floor` or `ceil`. */
export function roundedSize(syntax: Syntax, indexOf: IndexOf): Size | undefined {
  const up = argumentOf(syntax, 'ceil');
  const fraction = up ?? argumentOf(syntax, 'floor');
  if (!fraction) return undefined;
  const size = rounded(fraction, up !== undefined, indexOf);
  const fits = allDimsOf([size]).every(
    ({ name, derived }) =>
      !derived || (name.length <= MAX_FORMULA_LENGTH && Number.isSafeInteger(derived.divisor ?? 1)),
  );
  return fits ? size : fail(syntax.at, 'shape', 'This size is too large.');
}
