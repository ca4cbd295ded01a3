import { afterEach, describe, expect, it, vi } from 'vitest';
import { createRandom } from '../../src/base/random.js';
import { anneal } from '../../src/plan/anneal.js';
import { UNLIMITED } from '../../src/plan/deadline.js';
import { Forest, problemOf } from '../../src/plan/forest.js';
import type { Network, Objective } from '../../src/plan/network.js';
import { reconfigure } from '../../src/plan/reconfigure.js';
import { refine, unsliced } from '../../src/plan/refine.js';
import { findOrder } from '../../src/plan/search.js';
import { stepsOf } from '../../src/plan/steps.js';
import { cases } from '../support/effort.js';
import { chain, lattice, multiplyAdds, randomNetwork, randomRegular, range } from './networks.js';
import { costOf, faultOf, plainDynamicProgram } from './oracle.js';

function unsearched(network: Network, objective: Objective): Forest {
  const forest = new Forest(problemOf(network, objective));
  forest.mergeAll(range(network.inputs.length));
  return forest;
}

describe.each(['flops', 'time'] as const)('the search of large networks for %s', (objective) => {
  it.each<[string, Network]>([
    ['a lattice', lattice(6, 7)],
    ['a regular graph', randomRegular(1, 60, 3)],
    ['hyperedges, scalars and outputs', randomNetwork(2, 40, 60)],
    ['constants', { ...randomRegular(3, 30, 4), constant: range(30).map((input) => input % 3 > 0) }],
  ])('is valid, and only gains from more iterations, on %s', (_, network) => {
    const costs = [0, 50_000, 200_000].map((iterations) => {
      const order = findOrder(network, { objective, iterations });
      expect(faultOf(network, order)).toBeUndefined();
      expect(order.iterations).toBeLessThanOrEqual(iterations);
      return costOf(network, objective, order);
    });
    expect(costs).toEqual(costs.toSorted((a, b) => b - a));
  });

  it('reaches the exact optimum of small networks, at the cost that it claims', () => {
    for (const seed of range(cases(12))) {
      const network = seed % 2 ? randomNetwork(seed, 11, 18) : randomRegular(seed, 12, 3);
      const effort = { random: createRandom(seed), timeLeft: UNLIMITED };
      const { forest } = refine(unsliced(unsearched(network, objective)), effort, { limit: 100_000 }).best;
      const cost = costOf(network, objective, { steps: stepsOf(forest, network.output), optimal: false });
      expect(forest.cost / cost).toBeCloseTo(1, 10);
      const excess = cost / costOf(network, objective, findOrder(network, { objective })) - 1;
      // Annealing sees only a proxy of the time.
      expect(excess).toBeLessThan(objective === 'flops' ? 1e-12 : 0.05);
    }
  });

  it('reconfigures a tree of eight leaves into the best one', () => {
    const network = randomNetwork(5, 8, 14);
    const best = costOf(network, objective, findOrder(network, { objective }));
    expect(Number(reconfigure(unsearched(network, objective), 15, UNLIMITED)?.cost) / best).toBeCloseTo(1, 10);
  });
});

describe('annealing', () => {
  it('alone finds the optimum, with hyperedges and output labels', () => {
    const cooling = {
      moves: 20_000,
      startTemperature: 1,
      endTemperature: 0.05,
      slack: 0,
      negligible: 0,
      frozenWork: 0,
    };
    for (const seed of range(cases(10))) {
      const network = randomNetwork(seed, 8, 14);
      const annealed = anneal(unsearched(network, 'flops'), cooling, createRandom(seed), UNLIMITED);
      expect(annealed?.forest.cost).toBe(plainDynamicProgram(network));
    }
  });

  it('beats the greedy search by far on a regular graph', () => {
    const network = randomRegular(4, 150, 3);
    const [greedy, annealed] = [0, 500_000].map((iterations) => findOrder(network, { objective: 'flops', iterations }));
    expect(multiplyAdds(annealed)).toBeLessThan(multiplyAdds(greedy) / 4);
  });
});

describe('effort', () => {
  const network = randomRegular(7, 100, 4);
  afterEach(() => vi.restoreAllMocks());

  it('gives one order for each seed', () => {
    const [first, again, other] = [1, 1, 2].map((seed) => findOrder(network, { seed, iterations: 150_000 }));
    expect(again).toEqual(first);
    expect(other.steps).not.toEqual(first.steps);
  });

  it.each([
    [network, 90],
    [network, 130],
    [randomRegular(1, 16, 4), 30],
  ])('is reported, so that a budgeted search can be repeated (%#)', (network, timeBudgetMs) => {
    let now = 0;
    vi.spyOn(performance, 'now').mockImplementation(() => (now += 0.02));
    const order = findOrder(network, { seed: 3, timeBudgetMs });
    expect(now).toBeLessThanOrEqual(timeBudgetMs);
    expect(order.iterations).toBeGreaterThan(0);
    expect(findOrder(network, { seed: 3, iterations: order.iterations })).toEqual(order);
  });

  it('is by default in proportion to the cost', () => {
    const [cheap, dear] = [2, 200].map((size) => findOrder(chain(30, () => size)).iterations);
    expect(cheap).toBe(0);
    expect(dear).toBeGreaterThan(100_000);
  });

  it('ends by default once it stops gaining', () => {
    // The greedy order is the best there is, and one run takes as long as 3 million iterations.
    const { iterations } = findOrder(chain(25, () => 500));
    expect(iterations).toBeGreaterThan(500_000);
    expect(iterations).toBeLessThanOrEqual(1_000_000);
  });

  it.each([{ iterations: -1 }, { iterations: Number.NaN }, { timeBudgetMs: Number.NaN }])('cannot be %o', (options) => {
    expect(() => findOrder(network, options)).toThrow(expect.objectContaining({ code: 'argument' }));
  });
});
