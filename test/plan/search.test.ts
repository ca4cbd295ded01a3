import { afterEach, describe, expect, it, vi } from 'vitest';
import { UNLIMITED } from '../../src/plan/deadline.js';
import { problemOf } from '../../src/plan/forest.js';
import { searchGreedy } from '../../src/plan/greedy.js';
import type { Network } from '../../src/plan/network.js';
import { searchOptimal } from '../../src/plan/optimal.js';
import { findOrder, numpyPath } from '../../src/plan/search.js';
import { cases } from '../support/effort.js';
import { chain, each, lattice, multiplyAdds, parse, randomInts, randomNetwork, range, subtrees } from './networks.js';
import { bruteForce, costOf, faultOf, plainDynamicProgram } from './oracle.js';

const FLOPS = { objective: 'flops' } as const;

describe.each(['flops', 'time'] as const)('the exact search for %s', (objective) => {
  function expectBest(network: Network): void {
    const order = findOrder(network, { objective });
    const best = bruteForce(network, objective);
    expect(faultOf(network, order)).toBeUndefined();
    expect(order.optimal).toBe(true);
    expect(Math.abs(costOf(network, objective, order) - best)).toBeLessThanOrEqual(best * 1e-12);
  }

  it('matches brute force', () => {
    for (const seed of range(cases(90))) expectBest(randomNetwork(seed, 1 + (seed % 6), seed % 11));
  });

  it('matches brute force with constant inputs and computed sets', () => {
    for (const seed of range(cases(90))) {
      const random = randomInts(seed);
      const inputs = range(3 + (seed % 3));
      const constant = inputs.map(() => random(2) === 0);
      const computed = range(random(4)).map(() => inputs.filter(() => random(2) === 0));
      expectBest({ ...randomNetwork(seed, inputs.length, 8), constant, computed });
    }
  });

  it('finds the same cost with a greedy bound as without', () => {
    for (const seed of range(cases(40))) {
      const network = { ...randomNetwork(seed, 9, 14), constant: range(9).map((input) => input < seed % 9) };
      const problem = problemOf({ ...network, computed: seed % 2 ? [] : [[0, 5, 7]] }, objective);
      const bounded = searchOptimal(problem, searchGreedy(problem, UNLIMITED), UNLIMITED);
      expect(Number(bounded?.cost) / Number(searchOptimal(problem, undefined, UNLIMITED)?.cost)).toBeCloseTo(1, 10);
    }
  });
});

describe('orders', () => {
  it.each([1, 2])('match a plain dynamic program on 12 inputs (seed %i)', (seed) => {
    const network = randomNetwork(seed, 12, 20);
    const order = findOrder(network, FLOPS);
    expect(order.optimal).toBe(true);
    expect(multiplyAdds(order)).toBe(plainDynamicProgram(network));
  });

  it('are proved for 14 inputs, but not for 15', () => {
    expect([14, 15].map((count) => findOrder(chain(count, (label) => 2 + label)).optimal)).toEqual([true, false]);
  });

  it('sum private labels first', () => {
    expect(findOrder(parse('ij,jk->k', { i: 2, j: 3, k: 5 })).steps).toEqual([
      { operands: [0], labels: [1], multiplyAdds: 6 },
      { operands: [2, 1], labels: [2], multiplyAdds: 15 },
    ]);
  });

  it('have one step for one input', () => {
    const { steps } = findOrder(parse('ij->ji', { i: 2, j: 3 }));
    expect(steps).toEqual([{ operands: [0], labels: [1, 0], multiplyAdds: 6 }]);
  });

  it('take an outer product when that is best', () => {
    expect(numpyPath(findOrder(parse('ijk,i,j->k', { i: 2, j: 2, k: 100 }), FLOPS), 3)[0]).toEqual([1, 2]);
  });

  it('handle hundreds of labels', () => {
    const network = { ...randomNetwork(3, 10, 400), sizes: range(400).map((label) => (label % 8 ? 1 : 2)) };
    const order = findOrder(network);
    expect([order.optimal, faultOf(network, order)]).toEqual([true, undefined]);
  });

  it('are valid, and claim nothing, when the counts overflow', () => {
    const network = chain(5, () => 1e120);
    const order = findOrder(network);
    expect([order.optimal, faultOf(network, order)]).toEqual([false, undefined]);
  });

  it.each([
    ['qac,rcn,qbe,esn->rabs', { q: 2, ...each('ab', 3), ...each('ce', 16), ...each('rs', 32), n: 784 }, 38535168],
    ['bijkl,iop,pjqr,rkst,tlu->boqsu', { b: 64, ...each('ilou', 4), ...each('jkpqrst', 8) }, 67371008],
    ['ijk,ir,kr->jr', { ...each('ijk', 128), r: 16 }, 67633152],
    ['abc,a,b,c,ai,bj,ck->ijk', { ...each('ai', 256), ...each('bcjk', 16) }, 37880832],
    ['awc,cstd,wxus,xyvt,byd->auvb', { ...each('abcd', 64), ...each('wxy', 5), ...each('stuv', 2) }, 24248320],
    ['ia,ib,ajc,bjd,ck,dk->', { ...each('ijk', 4), ...each('abcd', 16) }, 20608],
  ])('reach the known operation count of %s', (expression, sizes, flops) => {
    expect(2 * multiplyAdds(findOrder(parse(expression, sizes), FLOPS))).toBe(flops);
  });
});

describe('the time objective', () => {
  it('multiplies constants together when that saves work in the run', () => {
    const network = { ...parse('bi,ij,jk->bk', { b: 8, ...each('ijk', 64) }), constant: [false, true, true] };
    const order = findOrder(network);
    expect(order.steps[0]).toMatchObject({ operands: [1, 2], multiplyAdds: 64 ** 3 });
    expect(findOrder(network, FLOPS).steps[0].operands).toEqual([0, 1]);
  });

  it('spends a few multiply-adds to avoid a large outer product', () => {
    const network = parse('ijk,ir,kr->jr', { ...each('ik', 256), j: 8, r: 64 });
    const [flops, time] = (['flops', 'time'] as const).map((objective) => findOrder(network, { objective }));
    expect(time.steps[0].operands).toContain(0);
    expect(multiplyAdds(time)).toBeLessThan(1.1 * multiplyAdds(flops));
  });
});

describe('computed sets', () => {
  it.each([6, 10, 40])('are subtrees, nested ones included, among %i inputs', (count) => {
    const computed = [
      [0, 2],
      [0, 1, 2, 3, 4],
      [0, 2, 4],
    ];
    const network = { ...chain(count, () => 8), computed };
    const order = findOrder(network);
    expect(faultOf(network, order)).toBeUndefined();
    expect(subtrees(order, count)).toEqual(expect.arrayContaining(computed));
  });
});

describe('the greedy search', () => {
  const batched = chain(5000, () => 2);

  it.each<[string, Network]>([
    ['a lattice', lattice(30, 30)],
    ['a random network whose sizes overflow', randomNetwork(1, 1000, 1800)],
    ['scalars', { inputs: range(500).map(() => []), output: [], sizes: [] }],
    ['vectors on one label', { inputs: range(5000).map(() => [0]), output: [], sizes: [7] }],
    [
      'a batched chain',
      { inputs: batched.inputs.map((labels) => [...labels, 5001]), output: [5001, 0], sizes: [...batched.sizes, 9] },
    ],
  ])('orders %s', (_, network) => {
    const order = findOrder(network);
    expect([order.optimal, faultOf(network, order)]).toEqual([false, undefined]);
  });

  it('takes no outer product in a chain of matrices', () => {
    const network = chain(61, () => 2);
    expect(multiplyAdds(findOrder(network))).toBe(60 * 8);
  });

  it('pushes a vector through a chain', () => {
    const network = chain(40, (label) => (label === 40 ? 1 : 50));
    expect(multiplyAdds(findOrder(network))).toBe(39 * 50 * 50);
  });
});

describe('a time budget', () => {
  afterEach(() => vi.restoreAllMocks());

  /** A clock that moves on each time it is read. */
  function mockClock(tickMs: number): { now: number } {
    const clock = { now: 0 };
    vi.spyOn(performance, 'now').mockImplementation(() => (clock.now += tickMs));
    return clock;
  }

  it('is needed for the clock to be read', () => {
    const clock = mockClock(1);
    for (const count of [2, 5, 10, 30]) findOrder(randomNetwork(0, count, 20));
    expect(clock.now).toBe(0);
  });

  it.each([
    ['in the exact search', randomNetwork(1, 14, 24), 60],
    ['in the first greedy search', lattice(12, 12), 25],
    ['in a later greedy search', lattice(12, 12), 70],
    ['before any search', lattice(12, 12), 2],
  ])('is kept when it ends %s', (_, network, timeBudgetMs) => {
    const clock = mockClock(0.1);
    const order = findOrder(network, { timeBudgetMs });
    expect(clock.now).toBeLessThanOrEqual(timeBudgetMs);
    expect([order.optimal, faultOf(network, order)]).toEqual([false, undefined]);
  });

  it.each([5, 100])('of nothing still gives a sensible order for a chain of %i', (count) => {
    mockClock(1);
    const network = chain(count, () => 2);
    expect(multiplyAdds(findOrder(network, { timeBudgetMs: 0 }))).toBe((count - 1) * 8);
  });

  it('lets the exact search go further', () => {
    mockClock(0);
    expect(findOrder(randomNetwork(2, 15, 24), { timeBudgetMs: 1000 }).optimal).toBe(true);
  });
});

describe('numpyPath', () => {
  it('gives positions in the shrinking list, and leaves out one-operand steps', () => {
    const operands = [[1], [4, 2], [0, 3], [5, 6]] as const;
    const steps = operands.map((step) => ({ operands: step, labels: [], multiplyAdds: 1 }));
    expect(numpyPath({ steps, optimal: false }, 4).join(' ')).toBe('1,2 0,1 0,1');
  });
});
