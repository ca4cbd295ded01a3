/** Lowers a layer's ranks. After the first round that works on the factors, and the weight is never rebuilt. */

import type { Tensor } from '../../../base/tensor.js';
import { cpRound } from '../../../decompose/cp-round.js';
import type { DecomposeOptions } from '../../../decompose/options.js';
import { tucker } from '../../../decompose/tucker.js';
import { qr } from '../../../linalg/index.js';
import type { Fitted } from '../../../nn/families/network.js';
import { fitCp, fitPair, fitTucker } from '../../../nn/families/tensorial/networks.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { einsum } from '../../../ops/einsum.js';
import { matmul } from '../../../ops/products.js';
import { asColumns, factorNames, termsNetwork } from '../../steps/terms.js';
import type { LayerState } from './ranks.js';

/** A layer's weight, ready to be lowered. */
export interface RankLowering {
  /** What has the singular values of the weight's unfoldings. CP has no such thing, and gives its first factor. */
  readonly core: Tensor;
  to(ranks: readonly number[], options: DecomposeOptions): Promise<Fitted>;
}

/** Tuning leaves the bases no longer orthonormal. Only once they are again is the core's error that of the weight. */
function tuckerLowering([tuned, ...factors]: readonly Tensor[]): RankLowering {
  const bases = factors.map((factor) => qr(factor));
  const core = einsum('...ab,ia,ob->...io', tuned, bases[0].r, bases[1].r);
  return {
    core,
    async to(rank, options) {
      const fit = await tucker(core, { ...options, rank, axis: [-2, -1] });
      const [lowered, ...turns] = fit.factors;
      return { factors: [lowered, ...turns.map((turn, at) => matmul(bases[at].q, turn))], ranks: fit.ranks };
    },
  };
}

function matrixLowering([input, output]: readonly Tensor[], layer: Layer): RankLowering {
  const { q, r } = qr(output);
  const core = einsum('...a,oa->...o', input, r);
  const network = termsNetwork({ ...layer, outputs: r.shape[0] });
  return {
    core,
    async to(rank, options) {
      const { factors, ranks } = await fitPair(core, network, rank, options);
      return { factors: [factors[0], matmul(q, factors[1])], ranks };
    },
  };
}

function cpLowering(factors: readonly Tensor[]): RankLowering {
  return { core: factors[0], to: ([rank], options) => cpRound(factors.map(asColumns), rank, options) };
}

/** From the model's present weight or factors. */
export function loweringOf(model: Model, { layer, network, ranks }: LayerState): RankLowering {
  const isTucker = network.format === 'tucker';
  if (!ranks) {
    const core = model.weight(layer.name);
    const fit = isTucker ? fitTucker : fitCp;
    return { core, to: (lower, options) => fit(core, network, lower, options) };
  }
  const factors = factorNames(layer, network).map((name) => model.parameters[name] as Tensor);
  if (isTucker) return tuckerLowering(factors);
  return factors.length === 2 ? matrixLowering(factors, layer) : cpLowering(factors);
}
