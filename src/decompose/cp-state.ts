import type { Tensor } from '../base/tensor.js';
import { einsum } from '../ops/einsum.js';
import { mul } from '../ops/elementwise.js';
import { balancedAlong } from './alternation.js';
import { conjugated } from './diagram.js';
import type { Factorized } from './factorized.js';

export const vector = (values: readonly number[]): Tensor => ({
  data: Float64Array.from(values),
  shape: [values.length],
});

export const gramOf = (factor: Tensor): Tensor => einsum('ir,is->rs', factor, conjugated(factor));

/** The normal equations `F gram = projection` for one factor F, with the others fixed. */
export interface NormalEquations {
  readonly gram: Tensor;
  readonly projection: Tensor;
}

/** The relative error with this factor, for a tensor of norm 1. */
export function errorWith(factor: Tensor, { gram, projection }: NormalEquations): number {
  const cross = einsum('ir,ir->', factor, projection).data[0];
  const own = einsum('ir,rs,is->', factor, gram, factor).data[0];
  return Math.sqrt(Math.max(0, 1 - 2 * cross + own));
}

/** For methods that solve for CP factors in their own way: the factors, with their Gram matrices kept up to date. */
export class CpState {
  readonly factors: Tensor[];
  private readonly grams: Tensor[];

  constructor(
    private readonly x: Tensor | Factorized,
    factors: readonly Tensor[],
  ) {
    this.factors = [...factors];
    this.grams = factors.map(gramOf);
  }

  set(mode: number, factor: Tensor): void {
    this.factors[mode] = factor;
    this.grams[mode] = gramOf(factor);
  }

  /**
   * The normal equations of one factor. The planner orders the projection, so the Khatri-Rao product is formed only
   * where that is cheapest.
   */
  equations(mode: number): NormalEquations {
    const modes = this.factors.map((_, at) => at);
    const inputs = [modes, ...modes.toSpliced(mode, 1).map((other) => [other, 'r'])];
    const projection = einsum({ inputs, output: [mode, 'r'] }, this.x, ...this.factors.toSpliced(mode, 1));
    return { gram: this.grams.toSpliced(mode, 1).reduce((a, b) => mul(a, b)), projection };
  }

  /** For each term, the squared norm of its column in each factor. */
  squaredNorms(): number[][] {
    const [rank] = this.grams[0].shape;
    return Array.from({ length: rank }, (_, r) => this.grams.map(({ data }) => data[r * (rank + 1)]));
  }

  /** Gives each term columns of equal norm, without changing the term. */
  balance(): void {
    const axes = this.factors.map(() => 1);
    for (const [mode, factor] of balancedAlong(this.factors, axes).entries()) this.set(mode, factor);
  }
}
