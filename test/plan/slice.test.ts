import { describe, expect, it } from 'vitest';
import { problemOf } from '../../src/plan/forest.js';
import { peakOf } from '../../src/plan/memory.js';
import type { Network, Order } from '../../src/plan/network.js';
import { findOrder, orderFromPath } from '../../src/plan/search.js';
import { type SlicedOrder, sliceOrder } from '../../src/plan/slice.js';
import { forestOf } from '../../src/plan/steps.js';
import { chain, each, lattice, multiplyAdds, parse, randomNetwork, randomRegular, range } from './networks.js';
import { faultOf } from './oracle.js';

const QUICK = { objective: 'flops', iterations: 100_000 } as const;

const peakElements = (network: Network, order: Order) => peakOf(network, forestOf(problemOf(network, 'flops'), order));

/** The peak when the steps run as they are listed. */
function listedPeak({ inputs, output, sizes }: Network, { steps }: Order): number {
  const volume = (labels: readonly number[]) => labels.reduce((size, label) => size * sizes[label], 1);
  const held = inputs.map(() => 0);
  let live = [...inputs, output].reduce((total, labels) => total + volume(labels), 0);
  let peak = live;
  for (const { operands, labels } of steps) {
    const size = held.length === inputs.length + steps.length - 1 ? 0 : volume(labels);
    peak = Math.max(peak, live + size);
    live += size - operands.reduce((total, tensor) => total + held[tensor], 0);
    held.push(size);
  }
  return peak;
}

function oneSlice(network: Network, { blocks }: SlicedOrder): Network {
  return { ...network, sizes: network.sizes.map((size, label) => blocks.get(label) ?? size) };
}

function totalWork({ sizes }: Network, { order, blocks }: SlicedOrder): number {
  return [...blocks].reduce((work, [label, block]) => work * Math.ceil(sizes[label] / block), multiplyAdds(order));
}

describe('the peak', () => {
  it('counts the inputs, the output and the live intermediates', () => {
    const network = chain(4, (label) => 2 + label);
    const order = orderFromPath(network, JSON.parse('[[0, 1], [0, 1], [0, 1]]'));
    expect(peakElements(network, order)).toBe(6 + 12 + 20 + 30 + 12 + (8 + 24));
  });
});

describe('sliceOrder', () => {
  it.each<[string, Network]>([
    ['a lattice', lattice(8, 8)],
    ['a regular graph', randomRegular(1, 80, 4)],
    ...range(12).map((seed): [string, Network] => [`random network ${seed}`, randomNetwork(seed, 1 + 2 * seed, 24)]),
  ])('keeps to the limit on %s', (_, network) => {
    const order = findOrder(network, QUICK);
    const limit = Math.max(peakElements(network, order) / 20, 3 * network.inputs.length);
    const slicing = sliceOrder(network, order, limit, QUICK) as SlicedOrder;
    const slice = oneSlice(network, slicing);
    expect(faultOf(slice, slicing.order)).toBeUndefined();
    expect(listedPeak(slice, slicing.order)).toBe(peakElements(slice, slicing.order));
    expect(listedPeak(slice, slicing.order)).toBeLessThanOrEqual(limit);
  });

  it('cuts nothing when the order fits', () => {
    const network = lattice(3, 4);
    const order = findOrder(network);
    const slicing = sliceOrder(network, order, peakElements(network, order)) as SlicedOrder;
    expect([slicing.blocks.size, multiplyAdds(slicing.order)]).toEqual([0, multiplyAdds(order)]);
  });

  it('cuts a batch into the fewest near-equal blocks', () => {
    const network = parse('bi,ij,bj->b', { b: 1000, ...each('ij', 4) });
    const slicing = sliceOrder(network, findOrder(network), 16 + 13 * 400);
    expect(slicing?.blocks).toEqual(new Map([[0, 334]]));
  });

  it('gains from adapting the tree, reproducibly', () => {
    const network = randomRegular(2, 80, 4);
    const order = findOrder(network, QUICK);
    const limit = peakElements(network, order) / 1000;
    const [fixed, adapted, again] = [0, 500_000, 500_000].map(
      (iterations) => sliceOrder(network, order, limit, { ...QUICK, iterations }) as SlicedOrder,
    );
    expect(again).toEqual(adapted);
    expect(totalWork(network, adapted)).toBeLessThan(totalWork(network, fixed));
  });

  it('leaves windows and their parts whole', () => {
    const network = parse('(x+h)c,hco->xo', { x: 16, h: 3, 'x+h': 18, ...each('co', 8) });
    const order = findOrder(network);
    expect([...(sliceOrder(network, order, 18 + 3 + 16)?.blocks.values() ?? [])]).toEqual([1, 1]);
    expect(sliceOrder(network, order, 18 + 3 + 15)).toBeUndefined();
  });

  it('gives up below one element for each tensor', () => {
    const network = chain(2, () => 9);
    expect([3, 2].map((limit) => sliceOrder(network, findOrder(network), limit)?.blocks.size)).toEqual([3, undefined]);
  });
});
