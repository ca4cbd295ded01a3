import { describe, expect, it } from 'vitest';
import { Forest, problemOf } from '../../src/plan/forest.js';
import type { Network, Order } from '../../src/plan/network.js';
import { findOrder } from '../../src/plan/search.js';
import { cases } from '../support/effort.js';
import { each, multiplyAdds, parse, randomInts, range } from './networks.js';

interface Values {
  readonly labels: readonly number[];
  readonly data: readonly number[];
}

const volume = (network: Network, labels: readonly number[]) => labels.reduce((n, at) => n * network.sizes[at], 1);

/** A sum of products by plain loops. Each window but the `carried` ones is the sum of its parts less 1, for padding. */
function contract(network: Network, operands: readonly Values[], labels: readonly number[], carried: number[] = []) {
  const partsOf = (label: number) =>
    carried.includes(label) ? undefined : network.windows?.find((window) => window.label === label)?.parts;
  const axes = [...operands.flatMap((operand) => operand.labels), ...labels];
  const loops = [...new Set(axes.flatMap((label) => partsOf(label) ?? label))];
  const position: number[] = [];
  const offsetOf = (of: readonly number[]) =>
    of.reduce((offset, label) => {
      const at = partsOf(label)?.reduce((sum, part) => sum + position[part], -1) ?? position[label];
      return at >= 0 && at < network.sizes[label] ? offset * network.sizes[label] + at : Number.NaN;
    }, 0);
  const data = range(volume(network, labels)).map(() => 0);
  const iterations = volume(network, loops);
  for (let count = 0; count < iterations; count++) {
    let rest = count;
    for (const label of loops) {
      position[label] = rest % network.sizes[label];
      rest = Math.floor(rest / network.sizes[label]);
    }
    const target = offsetOf(labels);
    if (target >= 0)
      data[target] += operands.reduce((value, from) => value * (from.data[offsetOf(from.labels)] ?? 0), 1);
  }
  return { labels, data, iterations };
}

function expectRight(network: Network, { steps }: Order): void {
  const random = randomInts(7);
  const inputs = network.inputs.map((labels) => ({
    labels,
    data: range(volume(network, labels)).map(() => 1 + random(3)),
  }));
  const tensors: Values[] = [...inputs];
  for (const step of steps) {
    const operands = step.operands.map((tensor) => tensors[tensor]);
    const isReread = (label: number) => step === steps.at(-1) && network.inputs.flat().includes(label);
    const carried = step.labels.filter((label) => !isReread(label) && operands.some((o) => o.labels.includes(label)));
    const result = contract(network, operands, step.labels, carried);
    expect(step.multiplyAdds).toBe(result.iterations);
    tensors.push(result);
  }
  expect(tensors.at(-1)?.labels).toEqual(network.output);
  expect(tensors.at(-1)?.data).toEqual(contract(network, inputs, network.output).data);
}

/** Five ordinary labels and three windows over them, spread at random over the inputs and the output. */
function randomWindowed(seed: number, inputCount: number): Network {
  const random = randomInts(seed);
  const sizes = range(5).map(() => 2 + random(2));
  const windows = range(3).map((at) => {
    const first = random(5);
    const parts = [first, (first + 1 + random(4)) % 5];
    sizes.push(sizes[parts[0]] + sizes[parts[1]] - 1 - random(2));
    return { label: 5 + at, parts };
  });
  const inputs = range(inputCount).map(() => [...new Set(range(random(4)).map(() => random(7)))]);
  const partsOf = (label: number) => windows[label - 5]?.parts ?? [label];
  const touched = inputs.flat().flatMap(partsOf);
  const output = range(8).filter((label) => random(label === 7 ? 2 : 6) === 0);
  return { inputs, output: output.filter((label) => partsOf(label).every((p) => touched.includes(p))), sizes, windows };
}

/** The least cost over every sequence of pairs, each costed from its own labels. */
function leastCost(forest: Forest): number {
  const roots = forest.roots();
  const costs = roots.flatMap((a, at) =>
    roots.slice(0, at).map((b) => {
      const next = new Forest(forest.problem);
      for (const [left, right] of [...forest.pairs, [a, b]]) next.merge(left, right);
      return leastCost(next);
    }),
  );
  return roots.length === 1 ? forest.cost : Math.min(...costs);
}

describe('orders with windows', () => {
  it('compute the direct sum', () => {
    for (const seed of range(cases(600))) {
      const network = randomWindowed(seed, 1 + (seed % 6));
      expectRight(network, findOrder(network, { objective: seed % 5 < 3 ? 'flops' : 'time' }));
    }
  });

  it('compute the direct sum when they are greedy', () => {
    for (const seed of range(cases(30))) {
      const network = randomWindowed(seed, 16);
      expectRight(network, findOrder(network));
    }
  });

  it('are the best of all trees', () => {
    for (const seed of range(cases(150))) {
      const network = randomWindowed(seed, 3 + (seed % 3));
      const problem = problemOf(network, 'flops');
      expect(multiplyAdds(findOrder(network, { objective: 'flops' }))).toBe(leastCost(new Forest(problem)));
    }
  });

  const sizes = { x: 6, h: 3, 'x+h': 6, c: 5, r: 2, o: 4 };

  it.each([
    ['keep a window folded until a part is met', '(x+h)c,cr,hr->x', [6 * 5 * 2, 6 * 3 * 2]],
    ['do not sum along a window that two inputs share', '(x+h)c,(x+h)c,o->o', [6 * 5, 6 * 3 * 4]],
    ['keep a window folded while summing a private label', '(x+h)c,h->x', [6 * 5, 6 * 3]],
    ['sum a private part first', '(x+h)c,co->xo', [6 * 3 * 5, 6 * 5 * 4]],
    ['form an output window as soon as it is complete', 'xr,hr,o->(x+h)o', [6 * 3 * 2, 6 * 4]],
    ['form an output window from one input', 'xhc,co->(x+h)o', [6 * 3 * 5, 6 * 5 * 4]],
    ['form an output window last when a part is kept', 'xr,hr,o->(x+h)ho', [6 * 3 * 2, 6 * 3 * 4]],
  ])('%s', (_, expression, counts) => {
    const network = parse(expression, sizes);
    const order = findOrder(network, { objective: 'flops' });
    expect(order.steps.map((step) => step.multiplyAdds)).toEqual(counts);
    expectRight(network, order);
  });
});

// The layers of Su, Li, Bhattacharjee and Huang, "Tensorial Neural Networks" (2018).
describe('factorised layers', () => {
  const image = { ...each('xy', 8), ...each('hw', 3), 'x+h': 8, 'y+w': 8, ...each('st', 64), ...each('abcijk', 4) };
  const dense = each('abcijk', 8);

  it.each([
    ['full', '(x+h)(y+w)s,hwst->xyt', image, 2_359_296],
    ['SVD', '(x+h)(y+w)s,hsr,wrt->xyt', { ...image, r: 9 }, 221_184],
    ['CP', '(x+h)(y+w)s,sr,hwr,rt->xyt', { ...image, r: 26 }, 227_968],
    ['TK', '(x+h)(y+w)s,sp,hwpq,qt->xyt', { ...image, ...each('pq', 14) }, 227_584],
    ['TT', '(x+h)(y+w)s,sp,phr,rwq,qt->xyt', { ...image, ...each('pqr', 16) }, 229_376],
    ['mCP', '(x+h)(y+w)abc,rai,rbj,rck,rhw->xyijk', { ...image, r: 64 }, 4_744_192],
    ['mTT', '(x+h)(y+w)abc,aip,pbjq,qckr,rhw->xyijk', { ...image, ...each('pqr', 10) }, 2_169_920],
    ['mTK', '(x+h)(y+w)abc,ad,be,cf,hwdefuvz,ui,vj,zk->xyijk', { ...image, ...each('defuvz', 2) }, 65_536],
    ['dense mCP', 'abc,rai,rbj,rck->ijk', { ...dense, r: 13 }, 159_744],
    ['dense mTT', 'abc,aip,pbjq,qck->ijk', { ...dense, ...each('pq', 5) }, 143_360],
    ['dense mTK', 'abc,ad,be,cf,defuvz,ui,vj,zk->ijk', { ...dense, ...each('defuvz', 3) }, 5385],
  ])('get the best order: %s', (_, expression, sizes, best) => {
    expect(multiplyAdds(findOrder(parse(expression, sizes), { objective: 'flops' }))).toBe(best);
  });
});
