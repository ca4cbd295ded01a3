import { type LookupSite, siteNumber } from '../../ir/lookup-error.js';
import { monomials, type OpenDim, type Size } from '../../ir/size.js';
import type { MathLibrary } from './elementwise.js';
import { type Code, getGlobal, I32, i32, setGlobal, TRAP } from './encoding.js';
import type { Engine } from './engine.js';
import type { FunctionBuilder } from './function.js';
import { ModuleBuilder } from './module.js';

/** What the functions of one module have in common. */
export class ModuleContext {
  readonly module = new ModuleBuilder();
  readonly sites: LookupSite[] = [];
  /** Each open dimension lives in a global, set on entry to a run. */
  readonly dimGlobals: ReadonlyMap<string, number>;
  private faultGlobals?: readonly number[];

  constructor(
    readonly engine: Engine,
    readonly math: MathLibrary,
    dims: readonly OpenDim[],
  ) {
    this.dimGlobals = new Map(dims.map((dim) => [dim.name, this.module.addGlobal()]));
  }

  size(fn: FunctionBuilder, size: Size): Code {
    if (typeof size === 'number') return i32.const(size);
    const terms = monomials(size).map(({ coefficient, dims }) =>
      dims.reduce(
        (code, dim) => i32.mul(code, getGlobal(this.dimGlobals.get(dim.name) as number)),
        i32.const(coefficient),
      ),
    );
    return fn.hoist(JSON.stringify(size), I32, () => terms.reduce(i32.add));
  }

  /** Stops the run, leaving the site's number from 1 in the export `fault` and the position in `faultValue`. */
  fault(site: LookupSite, position: Code): Code {
    this.faultGlobals ??= ['fault', 'faultValue'].map((name) => {
      const index = this.module.addGlobal();
      this.module.export(name, 'global', index);
      return index;
    });
    const number = siteNumber(this.sites, site);
    return [setGlobal(this.faultGlobals[0], i32.const(number)), setGlobal(this.faultGlobals[1], position), TRAP];
  }
}
