import type { Tensor } from '../base/tensor.js';
import { einsum } from '../ops/einsum.js';
import { mul } from '../ops/elementwise.js';
import type { Factorized } from './factorized.js';
import type { NormalEquations } from './iteration.js';

export const vector = (values: readonly number[]): Tensor => ({
  data: Float64Array.from(values),
  shape: [values.length],
});

export const gramOf = (factor: Tensor): Tensor => einsum('ir,is->rs', factor, factor);

/** The factors of a CP fit, with their Gram matrices kept up to date. */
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

  /** The normal equations of one factor. The planner orders the projection, so the Khatri-Rao product is formed only where that is cheapest. */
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
    const terms = this.squaredNorms();
    const means = terms.map((norms) => norms.reduce((product, norm) => product * norm ** (1 / norms.length), 1));
    for (const [mode, factor] of this.factors.entries()) {
      const scales = vector(terms.map((norms, r) => (means[r] > 0 ? Math.sqrt(means[r] / norms[mode]) : 1)));
      this.factors[mode] = mul(factor, scales);
      this.grams[mode] = einsum('rs,r,s->rs', this.grams[mode], scales, scales);
    }
  }
}
