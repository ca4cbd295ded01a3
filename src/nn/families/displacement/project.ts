/** Generators for a given weight, with the operators as they start. */

import { progressReporter } from '../../../base/progress.js';
import type { Tensor } from '../../../base/tensor.js';
import { viewed } from '../../../decompose/diagram.js';
import { svd } from '../../../linalg/index.js';
import { einsum } from '../../../ops/einsum.js';
import { mul, sqrt, sub } from '../../../ops/elementwise.js';
import { stack } from '../../../ops/join.js';
import { pad } from '../../../ops/pad.js';
import { flip } from '../../../ops/rearrange.js';
import { sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { ones } from '../../../ops/tensor.js';
import { compile } from '../../../runtime/compile.js';
import { nodesFor } from '../../../runtime/trace/lift.js';
import { Traced } from '../../../runtime/trace/traced.js';
import type { ProjectOptions } from '../../structure.js';
import { eachBlock, toBlocks } from '../blocks.js';
import type { DisplacementClass } from './classes.js';
import { type DisplacementGrid, type Sides, weightOf } from './grid.js';
import type { BlockSide } from './whole.js';

/** `M - A M Cᵀ` of each block, over the factor that the corners bring: the product of its generators. */
function displacements(matrix: Tensor, family: DisplacementClass, { n, p, q }: DisplacementGrid): Tensor {
  const { input, output, wraps, isReversed } = family;
  const blocksOf = (whole: Tensor): Tensor => viewed(toBlocks(whole, [n, n]), [p * q, n, n]);
  const blocks = isReversed ? flip(blocksOf(matrix), { axis: -1 }) : blocksOf(matrix);
  const shifted = einsum('gij->gji', input.step(einsum('gji->gij', output.step(blocks))));
  // Without corners nothing comes back from the padding, so what is shifted into it need not be canceled.
  return mul(sub(blocks, shifted), wraps ? 0.5 : blocksOf(ones(matrix.shape)));
}

function leadingTerms(block: Tensor, rank: number): Sides<Tensor> {
  const { u, s, vt } = svd(block, { rank });
  const filled = (x: Tensor): Tensor => pad(x, [[0, rank - s.shape[0]]], { axis: 0 });
  return { input: filled(einsum('js,s->sj', u, sqrt(s))), output: filled(einsum('si,s->si', vt, sqrt(s))) };
}

async function rebuilt(generators: Sides<Tensor>, family: DisplacementClass, grid: DisplacementGrid): Promise<Tensor> {
  const kernel = await compile(
    (given) => {
      const sideOf = (side: keyof Sides<Tensor>): BlockSide =>
        family[side].side(given[side], (x) => new Traced(nodesFor([x])[0]), grid);
      return {
        whole: weightOf({ input: sideOf('input'), output: sideOf('output') }, grid, [grid.inputs, grid.outputs]).whole,
      };
    },
    { inputs: { input: generators.input.shape, output: generators.output.shape } },
  );
  const { whole } = kernel.runSync({ ...generators });
  kernel.dispose();
  return whole;
}

/**
 * The truncated SVD of each block's displacement. The operators add up what the truncation leaves out, which can make
 * the error larger than the weight, so the result is then scaled to fit best.
 */
export async function projectedGenerators(
  weight: Tensor,
  family: DisplacementClass,
  grid: DisplacementGrid,
  rank: number,
  options: ProjectOptions,
): Promise<Sides<Tensor>> {
  const matrix = reshape(weight, [grid.inputs, grid.outputs]);
  const report = progressReporter(grid.p * grid.q, options);
  const terms: Sides<Tensor>[] = [];
  for (const block of eachBlock(displacements(matrix, family, grid))) {
    terms.push(leadingTerms(block, rank));
    await report(terms.length);
  }
  const input = stack(terms.map((term) => term.input));
  const output = stack(terms.map((term) => term.output));
  const whole = await rebuilt({ input, output }, family, grid);
  const [overlap, energy] = [matrix, whole].map((other) => sum(mul(whole, other)).data[0]);
  const gain = energy > 0 ? overlap / energy : 1;
  const root = Math.sqrt(Math.abs(gain));
  return { input: mul(input, root), output: mul(output, Math.sign(gain) * root) };
}
