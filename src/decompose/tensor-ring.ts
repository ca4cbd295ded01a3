import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { elementCount, type Tensor } from '../base/tensor.js';
import { einsum } from '../ops/einsum.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { arranged, type Diagram, modesOf, numbered, shapesOf, singly, unfolded, viewed } from './diagram.js';
import { ranksAboveNoise } from './evbmf.js';
import type { Factorized } from './factorized.js';
import {
  type Attempt,
  bestOfStarts,
  dampedSolve,
  errorWith,
  fitByRule,
  iterate,
  type NormalEquations,
  randomSource,
  STARTS,
} from './iteration.js';
import { checkDecomposeOptions, type Meter } from './options.js';
import { spectrumOf } from './spectrum.js';
import { type SplitOptions, splitShape } from './split.js';
import { balanced, type Decomposable, resultOf, targetOf } from './target.js';

const MAX_SWEEPS = 200;

/** For the core at `site` as a matrix `[n, r r']`. The Gram matrix is the rest of the ring contracted with itself. */
function equationsAt(x: Tensor, diagram: Diagram, cores: readonly Tensor[], site: number): NormalEquations {
  const [left, mode, right] = diagram.inputs[site];
  const labels = diagram.inputs.toSpliced(site, 1);
  const others = cores.toSpliced(site, 1);
  const mirrored = labels.map(([before, own, after]) => [`${before}'`, own, `${after}'`]);
  const output = [left, right, `${left}'`, `${right}'`];
  const gram = einsum({ inputs: [...labels, ...mirrored], output }, ...others, ...others);
  const projection = einsum({ inputs: [diagram.output.flat(), ...labels], output: [mode, left, right] }, x, ...others);
  const width = gram.shape[0] * gram.shape[1];
  return { gram: viewed(gram, [width, width]), projection: viewed(projection, [x.shape[site], width]) };
}

function sweep(x: Tensor, diagram: Diagram, cores: Tensor[], iteration: number): number {
  let error = 1;
  for (const [site, core] of cores.entries()) {
    const equations = equationsAt(x, diagram, cores, site);
    const [left, size, right] = core.shape;
    const solved = dampedSolve(viewed(einsum('aib->iab', core), [size, left * right]), equations, iteration);
    cores[site] = einsum('iab->aib', viewed(solved, [size, left, right]));
    if (site === cores.length - 1) error = errorWith(solved, equations);
  }
  return error;
}

/** A train is a ring, so no rank needs to exceed the greatest of a train that is exact. */
function maxTrainRank(sizes: readonly number[]): number {
  return Math.max(
    ...sizes.map((_, cut) => Math.min(elementCount(sizes.slice(0, cut)), elementCount(sizes.slice(cut)))),
  );
}

/**
 * The tensor ring `X[i, j, k] = trace(G1[:, i, :] G2[:, j, :] G3[:, k, :])`, by alternating least squares (Zhao et al.,
 * 2016), with cores `[r, n, r']` and ranks whose last repeats the first. It keeps the best of 3 random starts, each of
 * 200 sweeps at most by default. With `split`, each part of each axis gets a core.
 */
export async function tensorRing(tensor: Decomposable | TensorLike, options: SplitOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => tensorRing(tensor, rest));
  checkDecomposeOptions('tensorRing', options, ['split']);
  const { tolerance, seed, maxIterations: iterations = MAX_SWEEPS } = options;
  const target = targetOf('tensorRing', tensor, 1);
  const modes = modesOf(splitShape('tensorRing', target.x.shape, options.split ?? 1));
  const sites = singly(modes.output.flat());
  if (sites.length < 2) throw new EinloomError('shape', 'tensorRing needs 2 axes or more. Cut a vector with `split`.');
  const bonds = numbered('r', sites.length);
  const inputs = sites.map(([label], at) => [bonds[at], label, bonds[(at + 1) % bonds.length]]);
  const diagram: Diagram = { ...modes, format: 'tensorRing', inputs, bonds, chain: 'closed' };
  const x = arranged(target.x, modes, sites);

  const fit = (ranks: number[], meter: Meter): Promise<Attempt> => {
    const random = randomSource(seed);
    return bestOfStarts(tolerance, async () => {
      const cores = shapesOf(diagram, ranks).map((shape) => random(shape, (shape[0] * shape[1]) ** -0.5));
      if (target.scale === 0) return { factors: cores, error: 0, converged: true };
      const outcome = await iterate((at) => sweep(x, diagram, cores, at), { iterations, meter, goal: tolerance });
      return { ...outcome, factors: balanced(cores) };
    });
  };
  // Any cut of a ring crosses two bonds.
  const cuts = sites.flatMap((site, at) => (at < 2 ? [site] : [site, sites.slice(0, at).flat()]));
  const spectra = () => cuts.map((rows) => spectrumOf(unfolded(target.x, modes, rows)));
  const evbmfRank = (): number => Math.ceil(Math.sqrt(Math.max(...ranksAboveNoise(spectra()))));
  const format = { diagram, shape: target.x.shape, maxRank: maxTrainRank(x.shape), steps: STARTS * iterations };
  const { attempt, meter, requested } = await fitByRule('tensorRing', { ...format, evbmfRank, fit }, options);
  await meter.finish();
  return resultOf(target, diagram, attempt, requested);
}
