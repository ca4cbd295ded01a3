import { describe, expect, it } from 'vitest';
import { sliceOf } from '../../src/plan/blocks.js';
import { countSliced } from '../../src/plan/invariant.js';
import { peakOfOrder } from '../../src/plan/memory.js';
import type { Network, Order } from '../../src/plan/network.js';
import { findOrder, orderFromPath } from '../../src/plan/search.js';
import { type SlicedOrder, sliceOrder } from '../../src/plan/slice.js';
import { chain, each, lattice, multiplyAdds, parse, randomNetwork, randomRegular, range } from './networks.js';
import { faultOf } from './oracle.js';

const QUICK = { objective: 'flops', iterations: 100_000 } as const;

/** The peak when the steps of a slice run as they are listed, after those on constants have, with a copy of what they leave. */
function listedPeak({ inputs, output, sizes, constant }: Network, { steps }: Order): number {
  const volume = (labels: readonly number[]) => labels.reduce((size, label) => size * sizes[label], 1);
  const labels = [...inputs, ...steps.map((step) => step.labels)];
  const isConstant = inputs.map((_, input) => constant?.[input] ?? false);
  for (const { operands } of steps) isConstant.push(operands.every((tensor) => isConstant[tensor]));
  const own = steps
    .map((step, at) => ({ ...step, result: inputs.length + at }))
    .filter(({ result }) => !isConstant[result]);
  const given = own
    .flatMap(({ operands }) => operands)
    .filter((tensor) => tensor < inputs.length || isConstant[tensor]);
  let live = given.reduce(
    (total, tensor) => total + volume(labels[tensor]) * (tensor < inputs.length ? 1 : 2),
    volume(output),
  );
  let peak = live;
  for (const { operands, result } of own) {
    live += result === labels.length - 1 ? 0 : volume(labels[result]);
    peak = Math.max(peak, live);
    for (const tensor of operands) if (!given.includes(tensor)) live -= volume(labels[tensor]);
  }
  return peak;
}

const totalWork = (network: Network, { order, blocks }: SlicedOrder): number =>
  countSliced(network, sliceOf(network, blocks), order, blocks).sliced;

describe('the peak', () => {
  it('counts the inputs, the output and the live intermediates', () => {
    const network = chain(4, (label) => 2 + label);
    const order = orderFromPath(network, JSON.parse('[[0, 1], [0, 1], [0, 1]]'));
    expect(peakOfOrder(network, order)).toBe(6 + 12 + 20 + 30 + 12 + (8 + 24));
  });

  it('of a slice is that of the larger kernel, and twice what passes between the two', () => {
    const network = parse('ij,jk,bk->bi', { b: 1000, i: 4, j: 50, k: 5 });
    const peakWith = (block: number) => {
      const slice = sliceOf(network, new Map([[3, block]]));
      return peakOfOrder(slice, orderFromPath(slice, JSON.parse('[[0, 1], [0, 1]]')));
    };
    expect([10, 100].map(peakWith)).toEqual([2 * 20 + (200 + 250), 2 * 20 + (500 + 400)]);
  });
});

describe('sliceOrder', () => {
  it.each<[string, Network]>([
    ['a lattice', lattice(8, 8)],
    ['a regular graph', randomRegular(1, 80, 4)],
    ...range(12).map((seed): [string, Network] => [`random network ${seed}`, randomNetwork(seed, 1 + 2 * seed, 24)]),
  ])('keeps to the limit on %s', (_, network) => {
    const order = findOrder(network, QUICK);
    const limit = Math.max(peakOfOrder(network, order) / 20, 3 * network.inputs.length);
    const slicing = sliceOrder(network, { order }, limit, QUICK) as SlicedOrder;
    const slice = sliceOf(network, slicing.blocks);
    expect(faultOf(slice, slicing.order)).toBeUndefined();
    expect(listedPeak(slice, slicing.order)).toBeLessThanOrEqual(peakOfOrder(slice, slicing.order));
    expect(peakOfOrder(slice, slicing.order)).toBeLessThanOrEqual(limit);
    const plain = { ...slice, constant: undefined, runs: undefined };
    const { order: lean } = sliceOrder(plain, { order: slicing.order }, Infinity, { iterations: 0 }) as SlicedOrder;
    expect(listedPeak(plain, lean)).toBe(peakOfOrder(plain, lean));
  });

  it('cuts nothing when the order fits', () => {
    const network = lattice(3, 4);
    const order = findOrder(network);
    const slicing = sliceOrder(network, { order }, peakOfOrder(network, order)) as SlicedOrder;
    expect([slicing.blocks.size, multiplyAdds(slicing.order)]).toEqual([0, multiplyAdds(order)]);
  });

  it('cuts a batch into the fewest near-equal blocks', () => {
    const network = parse('bi,ij,bj->b', { b: 1000, ...each('ij', 4) });
    const slicing = sliceOrder(network, { order: findOrder(network) }, 16 + 13 * 400);
    expect(slicing?.blocks).toEqual(new Map([[0, 334]]));
  });

  it('prefers the tree and the cut that leave the heavy work invariant', () => {
    const network = parse('ij,jk,bk->bi', { b: 4000, i: 30, j: 200, k: 30 });
    const slicing = sliceOrder(network, { order: findOrder(network) }, 15_000) as SlicedOrder;
    expect(totalWork(network, slicing)).toBe(30 * 200 * 30 + 4000 * 30 * 30);
  });

  it('gains from annealing the tree with its cuts, reproducibly', () => {
    const network = randomRegular(2, 80, 4);
    const order = findOrder(network, QUICK);
    const limit = peakOfOrder(network, order) / 1000;
    const [fixed, adapted, again] = [0, 500_000, 500_000].map(
      (iterations) => sliceOrder(network, { order }, limit, { ...QUICK, iterations }) as SlicedOrder,
    );
    expect(again).toEqual(adapted);
    expect(totalWork(network, adapted)).toBeLessThan(totalWork(network, fixed));
  });

  it('leaves windows and their parts whole', () => {
    const network = parse('(x+h)c,hco->xo', { x: 16, h: 3, 'x+h': 18, ...each('co', 8) });
    const order = findOrder(network);
    expect([...(sliceOrder(network, { order }, 18 + 3 + 16)?.blocks.values() ?? [])]).toEqual([1, 1]);
    expect(sliceOrder(network, { order }, 18 + 3 + 15)).toBeUndefined();
  });

  it('gives up below one element for each tensor', () => {
    const network = chain(2, () => 9);
    expect([3, 2].map((limit) => sliceOrder(network, { order: findOrder(network) }, limit)?.blocks.size)).toEqual([
      3,
      undefined,
    ]);
  });
});
