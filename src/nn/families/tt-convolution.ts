/** The tensor-train convolution on a permuted kernel, with automatic ranks (Gabor and Zdunek, 2022). */

import { EinloomError } from '../../base/errors.js';
import { checkOptions } from '../../base/options.js';
import type { Tensor } from '../../base/tensor.js';
import { singly, wholeModes } from '../../decompose/diagram.js';
import { Meter } from '../../decompose/options.js';
import type { Spectrum } from '../../decompose/spectrum.js';
import { restored, targetOf } from '../../decompose/target.js';
import { sweep, trainDiagram } from '../../decompose/tt.js';
import { refuse } from '../../ops/arguments.js';
import type { WeightInfo } from '../layer.js';
import type { ProjectOptions, Structure } from '../structure.js';
import {
  checkConvolution,
  checkRankOptions,
  describeUse,
  type Fitted,
  fittedStructure,
  networkStructure,
  type RankOptions,
  type WeightNetwork,
} from './network.js';
import { bySite, fitTrain, numberedSites, trainNetwork, weightModes } from './tensorial/networks.js';

/**
 * Give exactly one option. `energy` and `tolerance` read the ranks from a trained kernel, so they need `restructure`.
 */
export interface TtConvOptions extends RankOptions {
  /** Each SVD keeps the fewest singular values whose squares make more than this share of the total. */
  energy?: number;
  /** The relative error to stay within. With three bonds it is an `energy` of `1 - tolerance ** 2 / 3`. */
  tolerance?: number;
}

const CALLER = 'ttConvWeight';
const NAME = 'TT';
const RULES = ['rank', 'ratio', 'energy', 'tolerance'] as const;

function network(layer: WeightInfo, who: string): WeightNetwork {
  checkConvolution(layer, who);
  const modes = weightModes(layer);
  const axes = singly(modes.window);
  return trainNetwork(modes, { input: modes.ins, ...numberedSites('window', axes), output: modes.outs });
}

function rankKeeping({ values }: Spectrum, energy: number): number {
  const goal = energy * values.reduce((total, value) => total + value ** 2, 0);
  let rank = 0;
  let kept = 0;
  while (rank < values.length && kept <= goal) kept += values[rank++] ** 2;
  return rank;
}

async function fitByEnergy(
  weight: Tensor,
  train: WeightNetwork,
  energy: number,
  options: ProjectOptions,
): Promise<Fitted> {
  const target = targetOf(CALLER, bySite(weight, train));
  const { x } = target;
  const source = { shape: x.shape, first: x, advance: (rest: Tensor) => rest, spectra: async () => [] };
  const truncations = train.bonds.map(() => (spectrum: Spectrum) => rankKeeping(spectrum, energy));
  const modes = wholeModes(x.shape);
  const diagram = trainDiagram('tt', modes, modes.output);
  const cores = await sweep(source, diagram, truncations, new Meter(truncations.length, options));
  return { factors: restored(target, { factors: cores }), ranks: cores.slice(1).map(({ shape }) => shape[0]) };
}

function automatic(rule: 'energy' | 'tolerance', value: number): Structure {
  if (!(typeof value === 'number' && value >= 0 && value <= 1)) refuse(CALLER, rule, 'a number from 0 to 1', value);
  return {
    name: NAME,
    create(_, layer) {
      const problem = `\`${rule}\` reads the ranks from a trained kernel`;
      const advice = 'Project one with restructure, or give `rank` or `ratio`.';
      throw new EinloomError('argument', `${describeUse(CALLER, layer)}: ${problem}. ${advice}`);
    },
    check: (layer) => checkConvolution(layer, describeUse(CALLER, layer)),
    async project(weight, layer, options) {
      const train = network(layer, describeUse(CALLER, layer));
      const energy = rule === 'energy' ? value : 1 - value ** 2 / train.bonds.length;
      return fittedStructure(NAME, train, await fitByEnergy(weight, train, energy, options));
    },
  };
}

/**
 * A convolution's kernel as a tensor train,
 * `K[h, w, s, t] = sum input[s, p] window0[p, h, q] window1[q, w, r] output[r, t]`, projected by TT-SVD: a 1 x 1
 * convolution, one along each axis of the window, and another 1 x 1.
 *
 * @param options One of `rank`, `ratio`, `energy` and `tolerance`.
 * @example
 * const layer = { outputs: 64, window: 3, bias: false, weight: ttConvWeight({ rank: 8 }) };
 * const model = createModel(({ x }, net) => ({ y: net.conv('conv', x, layer) }), { inputs: { x: [1, 8, 8, 64] } });
 * model.count().parameters; // => 1408
 */
export function ttConvWeight(options: TtConvOptions): Structure {
  checkOptions(options, RULES, CALLER);
  const [rule, ...others] = RULES.filter((name) => options[name] !== undefined);
  if (!rule || others.length > 0) {
    throw new EinloomError(
      'argument',
      `${CALLER} needs exactly one of \`rank\`, \`ratio\`, \`energy\` and \`tolerance\`.`,
    );
  }
  if (rule === 'energy' || rule === 'tolerance') return automatic(rule, options[rule] as number);
  const ranks = { rank: options.rank, ratio: options.ratio };
  checkRankOptions(CALLER, ranks);
  return networkStructure({ caller: CALLER, name: NAME, network, fit: fitTrain }, ranks);
}
