/** The two rules that give a layer's ranks for the next round. */

import { elementCount, type Tensor } from '../../../base/tensor.js';
import { parametersOf, unfolded, wholeModes } from '../../../decompose/diagram.js';
import { evbmf } from '../../../decompose/evbmf.js';
import type { Layer } from '../../../nn/layer.js';
import type { NamedNetwork } from '../../steps/terms.js';

/** A layer between two rounds. */
export interface LayerState {
  readonly layer: Layer;
  readonly network: NamedNetwork;
  /** Absent while it has its whole weight. Tucker's are those of the inputs and of the outputs. */
  readonly ranks?: readonly number[];
}

/** The paper's tables give a convolution that widens this many times more outputs than inputs in its core. */
const WIDENING = 1.6;

/** Rounds down to 1 or more. The margin keeps a whole number that was computed with rounding errors from losing 1. */
const wholeRank = (rank: number): number => Math.max(1, Math.floor(rank + 1e-9));

/** The number of parameters of a layer. */
export const sizeOf = ({ layer, network, ranks }: LayerState): number =>
  ranks ? parametersOf(network, ranks) : elementCount(layer.shape);

/** The ranks that a layer has. Those of a whole weight are the ones that lose nothing. */
export function presentRanks({ layer: { inputs, outputs }, network, ranks }: LayerState): readonly number[] {
  return ranks ?? (network.format === 'tucker' ? [inputs, outputs] : [Math.min(inputs, outputs)]);
}

/** The ranks with `ratio` times fewer parameters. Once a layer is in Tucker's format, that is measured on its core. */
export function fixedRateRanks(state: LayerState, ratio: number): number[] {
  const { layer, network } = state;
  if (network.format !== 'tucker') return [wholeRank(sizeOf(state) / (ratio * parametersOf(network, [1])))];
  const [inputs, outputs] = presentRanks(state);
  const widening = outputs > inputs ? WIDENING : 1;
  const linear = (inputs + widening * outputs) / (widening * elementCount(layer.window));
  const rank = wholeRank((Math.sqrt(linear ** 2 + (4 * inputs * outputs) / (widening * ratio)) - linear) / 2);
  return [Math.min(inputs, rank), Math.min(outputs, wholeRank(widening * rank))];
}

export interface Weakening {
  readonly weakening: number;
  readonly minRank: number;
}

/** A rank moved part of the way down to the estimate. An estimate of 0 says that no signal can be told from noise. */
export function weakened(rank: number, estimate: number, { weakening, minRank }: Weakening): number {
  return rank < minRank || estimate === 0 ? rank : wholeRank(rank - weakening * Math.max(0, rank - estimate));
}

/** `core` ends with one axis for each rank. */
export function evbmfRanks(state: LayerState, core: Tensor, rule: Weakening): number[] {
  const modes = wholeModes(core.shape);
  const ranks = presentRanks(state);
  const axes = modes.output.slice(-ranks.length);
  return ranks.map((rank, at) => weakened(rank, evbmf(unfolded(core, modes, axes[at])).rank, rule));
}
