import { type LookupSite, siteNumber } from '../../../ir/lookup-error.js';
import { monomials, type OpenDim, type Size } from '../../../ir/size.js';
import { type Code, int, type Statement } from '../code.js';
import type { FunctionBuilder } from '../function.js';
import type { Machine } from '../machine.js';
import type { MathLibrary } from './elementwise.js';

/** What the functions of one module have in common. */
export class ModuleContext {
  readonly sites: LookupSite[] = [];

  constructor(
    readonly machine: Machine,
    readonly math: MathLibrary,
    private readonly dims: readonly OpenDim[],
  ) {}

  size(fn: FunctionBuilder, size: Size): Code {
    if (typeof size === 'number') return int.of(size);
    const dimOf = ({ name }: OpenDim): Code => ({
      op: 'dim',
      type: 'int',
      value: this.dims.findIndex((dim) => dim.name === name),
    });
    const terms = monomials(size).map(({ coefficient, dims }) => dims.map(dimOf).reduce(int.mul, int.of(coefficient)));
    return fn.hoist(JSON.stringify(size), 'size', () => terms.reduce(int.add));
  }

  /** Stops the run, because this lookup has met a position out of range. */
  fault(site: LookupSite, position: Code): Statement {
    return { kind: 'fault', site: siteNumber(this.sites, site), position };
  }
}
