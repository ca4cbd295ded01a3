import { describe, expect, it } from 'vitest';
import { createRandom } from '../../src/base/random.js';
import { anneal } from '../../src/plan/anneal.js';
import { type BlockSizes, NO_BLOCKS, sliceCount } from '../../src/plan/blocks.js';
import { Cutter } from '../../src/plan/cuts.js';
import { UNLIMITED } from '../../src/plan/deadline.js';
import { problemOf } from '../../src/plan/forest.js';
import { searchGreedy } from '../../src/plan/greedy.js';
import { peakOf } from '../../src/plan/memory.js';
import type { Network } from '../../src/plan/network.js';
import { lattice, randomRegular, range } from './networks.js';

const COOLING = { moves: 60_000, startTemperature: 1, endTemperature: 0.05, slack: 0, negligible: 0, frozenWork: 0 };

function annealed(network: Network, blocks: BlockSizes, maxElements: number) {
  const start = searchGreedy(problemOf(network, 'flops'), UNLIMITED);
  const found = anneal(start, COOLING, createRandom(1), UNLIMITED, { blocks, maxElements });
  const cutter = new Cutter(network, 'flops', maxElements);
  return { cutOnly: cutter.fit(start, NO_BLOCKS), slice: cutter.withBlocks(found?.forest, found?.blocks) };
}

describe('annealing under a limit on memory', () => {
  const regular = randomRegular(5, 40, 4);

  it.each<[string, Network, number]>([
    ['a lattice', lattice(9, 9), 10_000],
    ['labels that are cut into uneven blocks', { ...regular, sizes: regular.sizes.map((size) => 3 + 2 * size) }, 1e7],
  ])('makes cuts that fit, and beats cutting the greedy tree, on %s', (_, network, limit) => {
    const { cutOnly, slice } = annealed(network, NO_BLOCKS, limit);
    // It sees the tensors of one step, and not those that wait for a later one.
    expect(peakOf(slice.network, slice.forest)).toBeLessThan(1.5 * limit);
    expect(sliceCount(network.sizes, slice.blocks)).toBeGreaterThan(10);
    expect(slice.cost).toBeLessThan(Number(cutOnly?.cost) / 3);
  });

  it('undoes the cuts that are not needed', () => {
    const blocks = new Map(range(12).map((at) => [7 * at, 1]));
    const { slice } = annealed(lattice(7, 7), blocks, 1e9);
    expect([...slice.blocks]).toEqual([]);
  });
});
