import { describe, expect, it } from 'vitest';
import { createRandom } from '../../src/base/random.js';
import { UNLIMITED } from '../../src/plan/deadline.js';
import { minFillOrder } from '../../src/plan/elimination.js';
import { problemOf } from '../../src/plan/forest.js';
import { searchGreedy } from '../../src/plan/greedy.js';
import type { Network } from '../../src/plan/network.js';
import { findOrder } from '../../src/plan/search.js';
import { multiplyAdds, randomInts, randomNetwork, range } from './networks.js';
import { faultOf } from './oracle.js';

/** Each new variable has three factors, each with two variables of one earlier clique. Its treewidth is at most `width`. */
function partialKTree(count: number, width: number): Network {
  const random = randomInts(1);
  const cliques = [range(width)];
  const inputs = range(count).flatMap((at) => {
    const clique = cliques[random(cliques.length)];
    cliques.push(clique.with(random(width), width + at));
    return range(3).map(() => [...new Set([width + at, clique[random(width)], clique[random(width)]])]);
  });
  return {
    inputs: [...inputs, ...range(width).map((label) => [label])],
    output: [],
    sizes: range(width + count).map(() => 2),
  };
}

describe('the min-fill order', () => {
  it.each(range(6))('always takes a label with the least fill, counted afresh (%i)', (seed) => {
    const drawn = randomNetwork(seed, 30, 45);
    const network = { ...drawn, sizes: drawn.sizes.map((_, label) => 2 ** (1 + (label % 3))) };
    const problem = problemOf(network, 'flops');
    // The first number that it draws is the strength of its noise.
    const random = createRandom(seed);
    const draws = [0];
    const order = minFillOrder(problem, Infinity, () => draws.pop() ?? random(), UNLIMITED) as number[];
    expect(order.length).toBeGreaterThan(15);
    let cliques = problem.leaves.map(({ labels }) => labels);
    const neighboursOf = (label: number) =>
      [...new Set(cliques.filter((clique) => clique.includes(label)).flat())].filter((other) => other !== label);
    const weightOf = (a: number, b: number) =>
      a < b && !neighboursOf(a).includes(b) ? Math.log2(network.sizes[a]) * Math.log2(network.sizes[b]) : 0;
    const fillOf = (label: number) =>
      neighboursOf(label).reduce((sum, a, _, all) => all.reduce((inner, b) => inner + weightOf(a, b), sum), 0);
    for (const [at, label] of order.entries()) {
      expect(fillOf(label)).toBe(Math.min(...order.slice(at).map(fillOf)));
      cliques = [...cliques.filter((clique) => !clique.includes(label)), neighboursOf(label)];
    }
  });

  it('finds a low treewidth that the greedy search misses by far', () => {
    const network = partialKTree(150, 12);
    const order = findOrder(network, { objective: 'flops', iterations: 0 });
    expect(faultOf(network, order)).toBeUndefined();
    expect(multiplyAdds(order)).toBeLessThan(150 * 2 ** 13);
    expect(searchGreedy(problemOf(network, 'flops'), UNLIMITED).cost).toBeGreaterThan(20 * multiplyAdds(order));
  });

  it('does as well on a restricted Boltzmann machine as summing out one layer', () => {
    const inputs = range(14).flatMap((visible) => range(18).map((hidden) => [visible, 14 + hidden]));
    const network = { inputs, output: [], sizes: range(32).map(() => 2) };
    // For each hidden unit: products that double in size up to 2^15, and one more with the result so far.
    expect(multiplyAdds(findOrder(network, { objective: 'flops', iterations: 0 }))).toBeLessThan(
      18 * (2 ** 16 + 2 ** 14),
    );
  });
});
