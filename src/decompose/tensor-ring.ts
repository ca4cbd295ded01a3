import { EinloomError } from '../base/errors.js';
import { elementCount } from '../base/tensor.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { type AlternatingFormat, filledIn, fitAlternating, randomFactors } from './alternating-fit.js';
import { type Diagram, modesOf, numbered, separated, singly, unfolded } from './diagram.js';
import { ranksAboveNoise } from './evbmf.js';
import type { Factorized } from './factorized.js';
import { STARTS } from './iteration.js';
import { CONSTRAINT_OPTIONS, checkDecomposeOptions } from './options.js';
import { spectrumOf } from './spectrum.js';
import { type SplitOptions, splitShape } from './split.js';
import { type DecomposeInput, resultOf, targetOf } from './target.js';

const MAX_SWEEPS = 200;

/** A train is a ring, so no rank needs to exceed the greatest of a train that is exact. */
function maxTrainRank(sizes: readonly number[]): number {
  return Math.max(
    ...sizes.map((_, cut) => Math.min(elementCount(sizes.slice(0, cut)), elementCount(sizes.slice(cut)))),
  );
}

/**
 * Approximates a tensor by a closed chain of cores.
 *
 * This is the tensor ring `X[i, j, k] = trace(G1[:, i, :] G2[:, j, :] G3[:, k, :])`, by alternating least squares (Zhao
 * et al., 2016), with cores `[r, n, r']` and ranks whose last repeats the first. It keeps the best of 3 random starts,
 * each of 200 sweeps at most by default. With `split`, each part of each axis gets a core.
 *
 * @param tensor What to approximate.
 * @param options One of `rank`, `tolerance` and `ratio`, which sets the size of the factors. `split` first cuts the
 *   axes into parts.
 * @example
 * const ring = await tensorRing(randomNormal([4, 5, 6]), { rank: 2, maxIterations: 20 });
 * ring.factors.map(({ shape }) => shape); // => [[2, 4, 2], [2, 5, 2], [2, 6, 2]]
 */
export async function tensorRing(tensor: DecomposeInput, options: SplitOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => tensorRing(tensor, rest));
  checkDecomposeOptions('tensorRing', options, ['split', ...CONSTRAINT_OPTIONS]);
  const target = targetOf('tensorRing', tensor, 1, options.mask);
  const modes = modesOf(splitShape('tensorRing', target.x.shape, options.split ?? 1));
  const sites = singly(modes.output.flat());
  if (sites.length < 2) throw new EinloomError('shape', 'tensorRing needs 2 axes or more. Cut a vector with `split`.');
  const bonds = numbered('r', sites.length);
  const inputs = sites.map(([label], at) => [bonds[at], label, bonds[(at + 1) % bonds.length]]);
  const diagram: Diagram = { ...modes, format: 'tensorRing', inputs, bonds, chain: 'closed' };
  const x = filledIn(target, diagram);

  // Any cut of a ring crosses two bonds.
  const cuts = sites.flatMap((site, at) => (at < 2 ? [site] : [site, sites.slice(0, at).flat()]));
  const spectra = () => cuts.map((rows) => spectrumOf(unfolded(x, separated(modes), rows)));
  const format: AlternatingFormat = {
    sweeps: MAX_SWEEPS,
    starts: STARTS,
    maxRank: maxTrainRank(x.shape),
    evbmfRank: () => Math.ceil(Math.sqrt(Math.max(...ranksAboveNoise(spectra())))),
    start: (ranks, random) => randomFactors(diagram, ranks, random),
  };
  const { attempt, meter, requested } = await fitAlternating(target, diagram, format, options);
  await meter.finish();
  return resultOf(target, diagram, attempt, requested);
}
