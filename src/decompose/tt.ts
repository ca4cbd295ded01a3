import { elementCount, type Tensor } from '../base/tensor.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import {
  arranged,
  type Diagram,
  type Labels,
  type Modes,
  modesOf,
  numbered,
  separated,
  shapesOf,
  singly,
  usableRanks,
  viewed,
} from './diagram.js';
import { type DirectFit, fitDirectly } from './direct-fit.js';
import { ranksAboveNoise } from './evbmf.js';
import type { Factorized } from './factorized.js';
import {
  CONSTRAINT_OPTIONS,
  type ConstraintOptions,
  checkDecomposeOptions,
  type DecomposeOptions,
  Meter,
} from './options.js';
import { budgetFor, ranksForBudget, requestedRanks } from './ranks.js';
import { rankWithin, type Spectrum, spectrumOf, type Truncation, truncated } from './spectrum.js';
import { type SplitOptions, splitShape } from './split.js';
import { type DecomposeInput, type FitTarget, targetOf } from './target.js';

/** A chain of cores, each of which holds the labels of one site between two bonds. */
export function trainDiagram(format: 'tt' | 'ttMatrix', modes: Modes, sites: readonly Labels[]): Diagram {
  const links = numbered('r', sites.length + 1);
  const inputs = sites.map((labels, at) => [links[at], ...labels, links[at + 1]]);
  const sizes = new Map([...modes.sizes, [links[0], 1], [links[sites.length], 1]]);
  return { format, inputs, output: modes.output, sizes, bonds: links.slice(1, -1), chain: 'open' };
}

/** A tensor of norm 1 that a sweep can take apart from the left. */
export interface Sweepable {
  readonly shape: readonly number[];
  readonly first: Tensor;
  /** What is left to take apart at a site, given what the cut before it passed on. */
  advance(rest: Tensor, site: number): Tensor;
  /** Of the unfolding at each bond. */
  spectra(): Promise<Spectrum[]>;
}

/** Cuts one core after another off the left. All but the last have orthonormal columns. */
export async function sweep(
  source: Sweepable,
  diagram: Diagram,
  truncations: readonly Truncation[],
  meter: Meter,
): Promise<Tensor[]> {
  const sites = shapesOf(diagram, []).map((shape) => shape.slice(1, -1));
  const cores: Tensor[] = [];
  let remainder = source.first;
  let rank = 1;
  for (const [at, truncation] of truncations.entries()) {
    const rows = rank * elementCount(sites[at]);
    const { basis, rest } = truncated(viewed(remainder, [rows, elementCount(remainder.shape) / rows]), truncation);
    cores.push(viewed(basis, [rank, ...sites[at], basis.shape[1]]));
    remainder = source.advance(rest, at + 1);
    rank = basis.shape[1];
    await meter.step();
  }
  return [...cores, viewed(remainder, [rank, ...sites[cores.length], 1])];
}

/** How to truncate each bond. A tolerance is shared equally between them, whose squared errors add up. */
export async function truncationsFor(
  caller: string,
  source: Sweepable,
  diagram: Diagram,
  options: DecomposeOptions,
): Promise<Truncation[]> {
  const { tolerance, ratio } = options;
  const { bonds } = diagram;
  if (tolerance !== undefined)
    return bonds.map(() => (spectrum) => rankWithin(spectrum, tolerance / Math.sqrt(bonds.length)));
  if (ratio === undefined) {
    return usableRanks(diagram, requestedRanks(caller, diagram, options) ?? ranksAboveNoise(await source.spectra()));
  }
  const budget = budgetFor(caller, diagram, source.shape, ratio);
  return ranksForBudget(diagram, await source.spectra(), budget);
}

export function fitTrain(target: FitTarget, diagram: Diagram, options: ConstraintOptions): Promise<Factorized> {
  const { format, inputs, bonds } = diagram;
  const sites = inputs.map((labels) => labels.slice(1, -1));
  const direct: DirectFit = async (x, rule) => {
    const first = arranged(x, separated(diagram), sites);
    const meter = new Meter(2 * bonds.length, rule);
    const spectra = async (): Promise<Spectrum[]> => {
      const found = [];
      for (let cut = 1; cut < sites.length; cut++) {
        found.push(spectrumOf(viewed(first, [first.shape.slice(0, cut), first.shape.slice(cut)].map(elementCount))));
        await meter.step();
      }
      return found;
    };
    const source: Sweepable = { shape: target.shape, first, advance: (rest) => rest, spectra };
    const factors = await sweep(source, diagram, await truncationsFor(format, source, diagram, rule), meter);
    await meter.finish();
    return { factors, carrier: bonds.length };
  };
  return fitDirectly(target, diagram, direct, options);
}

/**
 * Approximates a tensor by a chain of small cores, one for each axis.
 *
 * This is the tensor train, or matrix product state, `X[i, j, k] = G1[:, i, :] G2[:, j, :] G3[:, k, :]`, by TT-SVD
 * (Oseledets, 2011), with cores `[r, n, r']` and ranks `[1, ..., 1]`. The error is at most `sqrt(cores - 1)` times the
 * least possible at those ranks.
 *
 * @param tensor What to approximate.
 * @param options One of `rank`, `tolerance` and `ratio`, which sets the size of the factors. With `split`, each part of
 *   each axis gets a core.
 * @example
 * const train = await tt(reshape(arange(4096), [8, 8, 8, 8]), { tolerance: 1e-4 });
 * [train.ranks, train.parameters]; // => [[1, 2, 2, 2, 1], 96]
 */
export async function tt(tensor: DecomposeInput, options: SplitOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => tt(tensor, rest));
  checkDecomposeOptions('tt', options, ['split', ...CONSTRAINT_OPTIONS]);
  const target = targetOf('tt', tensor, options.split === undefined ? 2 : 1, options.mask);
  const modes = modesOf(splitShape('tt', target.x.shape, options.split ?? 1));
  const sites = singly(modes.output.flat());
  return fitTrain(target, trainDiagram('tt', modes, sites), options);
}
