/**
 * SVD training (Yang, Tang, Wen, Yan, Hu, Li, Li and Chen, 2020).
 *
 * Each weight trains as `U diag(s) V^T` at full rank. One penalty keeps `U` and `V` orthonormal, so that `s` stays
 * the singular values with no SVD on any step, and another drives most of `s` to zero. Those are then pruned:
 *   s = [9, 4, 0.01, 0.002], energy 0.99 -> rank 2
 */

import { inStages } from '../../../base/progress.js';
import type { Tensor } from '../../../base/tensor.js';
import { vectorResult } from '../../../linalg/arguments.js';
import { selectRows } from '../../../linalg/matrix.js';
import type { ReadonlyData } from '../../../nn/batches.js';
import type { Model } from '../../../nn/model.js';
import type { Optimizer } from '../../../nn/optimizers.js';
import type { Loss } from '../../../nn/step.js';
import type { Structure } from '../../../nn/structure.js';
import { einsum } from '../../../ops/einsum.js';
import { abs, add, div, mul, rsqrt, square, sub } from '../../../ops/elementwise.js';
import { tracedIdentity } from '../../../ops/identity.js';
import { sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { addAll } from '../../../ops/totals.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { checkEnergy, checkStrength, countFrom, oneOf } from '../../steps/checks.js';
import { type MatrixView, matrixOf, type Triplets } from '../../steps/matrix-view.js';
import type { Compressed } from '../../steps/report.js';
import { RankTraining, type TrainedRankOptions } from '../../steps/trained-ranks.js';
import { fineTune } from '../../steps/tuning.js';

/** Added under the root of Hoyer's measure, to keep its gradient finite for a weight of zeros. */
const MIN_ENERGY = 1e-20;

/** The options of `svdTraining`. */
export interface SvdTrainingOptions extends TrainedRankOptions {
  /**
   * What drives singular values to zero: `hoyer`, the default, is their 1-norm over their 2-norm, and `l1` their
   * 1-norm.
   */
  sparsity?: 'hoyer' | 'l1';
  /** Its weight in the loss, which trades accuracy for size; 0.03 by default. */
  sparsityPenalty?: number;
  /** The weight in the loss of the singular vectors' distance from orthonormal ones; 1 by default. */
  orthogonalityPenalty?: number;
  /** The share of each layer's squared singular values that pruning keeps; 0.99 by default. */
  energy?: number;
  /** Of training at full rank before the `epochs` that have the sparsity penalty; 0 by default. */
  warmupEpochs?: number;
  /** Of training after the pruning; as many as `epochs` by default. */
  tuningEpochs?: number;
  /** It starts afresh in each stretch of training. By default Adam, with a rate that falls from 0.01 along a cosine. */
  optimizer?: Optimizer;
}

const SIGNATURE = {
  caller: 'svdTraining',
  checks: {
    sparsity: oneOf('l1', 'hoyer'),
    sparsityPenalty: checkStrength,
    orthogonalityPenalty: checkStrength,
    energy: checkEnergy,
    warmupEpochs: countFrom(0),
    tuningEpochs: countFrom(0),
  },
  exclusive: [['energy', 'ratio']],
};

/** `|V V^T - I|^2 / r^2`, for r vectors along the first axis. */
export function orthogonality(vectors: Traced): Traced {
  const rank = vectors.shape[0] as number;
  const rows = reshape(vectors, [rank, -1]);
  const identity = tracedIdentity(rank);
  return div(sum(square(sub(einsum('pi,qi->pq', rows, rows), identity))), rank ** 2);
}

export const SPARSITY = {
  l1: (values: Traced): Traced => sum(abs(values)),

  hoyer: (values: Traced): Traced => mul(sum(abs(values)), rsqrt(add(sum(square(values)), MIN_ENERGY))),
};

function svdWeight(view: MatrixView, { left, values, right }: Triplets): Structure {
  return {
    name: 'SVD',
    create: (scope) => ({
      whole: view.product(
        scope.parameter('left', view.tensorOf('left', left)),
        abs(scope.parameter('values', vectorResult(values, view.dtype))),
        scope.parameter('right', view.tensorOf('right', right)),
      ),
    }),
  };
}

/**
 * A trained layer's triplets, from the greatest value. Training keeps neither the order of the values nor their
 * signs.
 */
function sortedTriplets({ parameters }: Model, { name }: MatrixView): Triplets {
  const [left, signed, right] = ['left', 'values', 'right'].map((part) => parameters[`${name}.${part}`] as Tensor);
  const sizes = Float64Array.from(signed.data, Math.abs);
  const order = [...sizes.keys()].sort((a, b) => sizes[b] - sizes[a]);
  return {
    values: Float64Array.from(order, (at) => sizes[at]),
    left: selectRows(matrixOf(left), order),
    right: selectRows(matrixOf(right), order),
  };
}

function penalized(loss: Loss, views: readonly MatrixView[], options: SvdTrainingOptions): Loss {
  const { sparsity = 'hoyer', sparsityPenalty = 0.03, orthogonalityPenalty = 1 } = options;
  const terms = [
    ['left', orthogonality, orthogonalityPenalty],
    ['right', orthogonality, orthogonalityPenalty],
    ['values', SPARSITY[sparsity], sparsityPenalty],
  ] as const;
  return (values, parameters) =>
    addAll([
      loss(values, parameters),
      ...terms
        .filter(([, , weight]) => weight > 0)
        .flatMap(([part, penalty, weight]) =>
          views.map(({ name }) => mul(penalty(parameters[`${name}.${part}`]), weight)),
        ),
    ]);
}

/**
 * Trains each layer as its singular vectors and values, with penalties that keep the vectors orthonormal and drive most
 * values to zero. Then it prunes those, tunes what is left, and splits each layer into two thin ones.
 * @param original The model, which is not changed.
 * @param data The model's inputs, and the targets that the loss reads.
 * @param options The `loss`, the penalties, and the `energy` to keep.
 * @example
 * const model = readOnnx(readFileSync('model.onnx'));
 * const data = Object.fromEntries(readNpz(readFileSync('examples.npz')));
 * const result = await svdTraining(model, data, { loss: ({ y, labels }) => crossEntropy(y, labels) });
 */
export async function svdTraining<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: ReadonlyData,
  options: SvdTrainingOptions = {},
): Promise<Compressed<Input, Output>> {
  const work = new RankTraining(SIGNATURE, original, data, options);
  const { energy = 0.99, epochs = 1, warmupEpochs = 0, tuningEpochs = epochs } = options;
  const { views, training, isPredicting } = work;
  const stages = inStages(1 + warmupEpochs + epochs + tuningEpochs, options);
  let model = original;
  let layers = await work.spectra(stages(0));
  let done = 1;

  async function train(epochs: number, penalties: SvdTrainingOptions): Promise<void> {
    if (epochs === 0) return;
    const start = await work.restructured(model, (view, at) => svdWeight(view, layers[at]));
    const loss = penalized(training.loss, views, penalties);
    const stretch = { ...work.factorTraining(epochs), loss, ...stages(done, epochs) };
    model = await fineTune(start, work.data, stretch, { isPredicting });
    layers = views.map((view) => sortedTriplets(model, view));
    done += epochs;
  }
  await train(warmupEpochs, { ...options, sparsityPenalty: 0 });
  await train(epochs, options);
  layers = (await work.truncationFor(model, energy))(layers);
  await train(tuningEpochs, { ...options, sparsityPenalty: 0 });
  return work.result('svd-training', model, layers);
}
