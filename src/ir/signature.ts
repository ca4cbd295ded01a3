/** What a program takes and gives, as plain data. It is all that a host needs to know of the program. */

import type { ElementType } from '../base/dtype.js';
import { type DimSource, dimSources, farReachesOf, sizesThatMayBeNegative } from './dims.js';
import type { Role } from './node.js';
import { inputsOf, type Program } from './program.js';
import type { Size } from './size.js';

export interface Port {
  readonly name: string;
  readonly shape: readonly Size[];
  readonly dtype: ElementType;
}

export interface Signature extends Readonly<Record<Role | 'output', readonly Port[]>> {
  readonly dims: readonly DimSource[];
  /** Sizes that small inputs would make negative. */
  readonly nonNegativeSizes: readonly Size[];
  /** Positions that large inputs would take past the limit. */
  readonly reaches: readonly Size[];
}

export function signatureOf(program: Program): Signature {
  const ports = (role: Role): Port[] =>
    inputsOf(program, role).map(({ name, shape, dtype }) => ({ name, shape, dtype }));
  return {
    input: ports('input'),
    param: ports('param'),
    state: ports('state'),
    output: program.outputs.map(({ name, node: { shape, dtype } }) => ({ name, shape, dtype })),
    dims: dimSources(program),
    nonNegativeSizes: sizesThatMayBeNegative(program),
    reaches: farReachesOf(program),
  };
}
