import { realTypeOf } from '../base/dtype.js';
import type { Tensor } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { einsum } from '../ops/einsum.js';
import { mul } from '../ops/elementwise.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { modesOf } from './diagram.js';
import { Factorized } from './factorized.js';
import { checkDecomposeOptions, type DecomposeOptions, Meter } from './options.js';
import { requestedRanks } from './ranks.js';
import type { Spectrum, Truncation } from './spectrum.js';
import { type FitTarget, restored, resultTypeOf, summaryOf } from './target.js';
import { readTrain, siteShape, type TrainLike } from './train.js';
import { orthogonalized, type ScaledSlices, spread } from './train-scale.js';
import { type Sweepable, sweep, trainDiagram, truncationsFor } from './tt.js';

/** The powers of two that one core can carry, with room below for all the digits of its entries. */
const CARRIED_EXPONENTS = { f32: { min: -100, max: 126 }, f64: { min: -960, max: 1022 } };

/** The last core takes the norm, so that the others stay orthonormal. If its type cannot hold that, all share it. */
function withNorm(
  cores: readonly Tensor[],
  { values, exponents: [exponent] }: ScaledSlices,
  dtype: FitTarget['dtype'],
): Tensor[] {
  const { min, max } = CARRIED_EXPONENTS[realTypeOf(dtype)];
  const isCarried = exponent === -Infinity || (exponent >= min && exponent <= max);
  const scale = values.data[0] * (isCarried ? 2 ** exponent : 1);
  const factors = isCarried ? cores : spread('ttRound', cores, exponent);
  return restored({ scale, dtype }, { factors, carrier: cores.length - 1 });
}

/**
 * Lowers the ranks of a tensor train without forming the tensor: QR from the right, then truncated SVDs from the left
 * (Oseledets, 2011).
 *
 * @param given A result of `tt` or `ttMatrix`, or a list of such cores.
 * @param options One of `rank`, `tolerance` and `ratio`. The tolerance and the result's `error` are relative to the
 *   train given, with its padding if it has any.
 * @example
 * const train = await tt(randomNormal([6, 6, 6]), { rank: 2 });
 * (await ttRound(ttAdd(train, train), { tolerance: 1e-4 })).ranks; // => [1, 2, 2, 1]
 */
export async function ttRound(given: TrainLike, options: DecomposeOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => ttRound(given, rest));
  checkDecomposeOptions('ttRound', options, []);
  const { value: train, cores } = readTrain('ttRound', given);
  const { rows, norm } = orthogonalized(cores);
  const modes = modesOf(cores.map(siteShape));
  const diagram = trainDiagram(train.format as 'tt' | 'ttMatrix', modes, modes.output);
  const meter = new Meter(2 * diagram.bonds.length, options);
  const source: Sweepable = {
    shape: train.shape,
    first: mul(rows[0], Math.sign(norm.values.data[0])),
    advance: (rest, site) => einsum('ab,bc->ac', rest, rows[site]),
    spectra: async () => (await recordedSweep(diagram.bonds.map(() => Infinity))).spectra,
  };
  const recordedSweep = async (truncations: readonly Truncation[]) => {
    const spectra: Spectrum[] = [];
    const recording = truncations.map((truncation) => (spectrum: Spectrum) => {
      spectra.push(spectrum);
      return typeof truncation === 'number' ? Math.min(truncation, spectrum.values.length) : truncation(spectrum);
    });
    return { factors: await sweep(source, diagram, recording, meter), spectra };
  };
  const { factors, spectra } = await recordedSweep(await truncationsFor('ttRound', source, diagram, options));
  await meter.finish();
  // What the cuts leave out is mutually orthogonal, so this is the error itself and not a bound.
  const dropped = spectra.flatMap(({ values }, at) => values.slice(factors[at + 1].shape[0]));
  const error = Math.sqrt(sumOf(dropped.map((value) => value ** 2)));
  const summary = { ...summaryOf(diagram, { factors }, requestedRanks('ttRound', diagram, options)), error };
  return new Factorized(train.expression, withNorm(factors, norm, resultTypeOf(train)), {}, summary);
}
