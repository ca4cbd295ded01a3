import { describe, expect, it } from 'vitest';
import { type ContractionPath, numpyPath, orderFromPath } from '../../src/plan/path.js';
import { findOrder } from '../../src/plan/search.js';
import { chain, lattice, multiplyAdds, randomInts, randomNetwork, range, subtrees } from './networks.js';
import { faultOf } from './oracle.js';

describe('orderFromPath', () => {
  const four = chain(4, (label) => 2 + label);
  const read = (text: string): ContractionPath => JSON.parse(text);

  it('is undone by numpyPath', () => {
    for (const seed of range(60)) {
      const count = 1 + (seed % 12);
      const random = randomInts(seed);
      const network = randomNetwork(seed, count, 15);
      const path = range(count - 1).map((at) => {
        const second = 1 + random(count - at - 1);
        return [random(second), second];
      });
      const order = orderFromPath(network, path);
      expect(faultOf(network, order)).toBeUndefined();
      expect(numpyPath(order, count)).toEqual(path);
    }
  });

  it("skips NumPy's heading, and moves a lone operand to the end", () => {
    const order = orderFromPath(four, read('["einsum_path", [0], [3, 0], [0, 1], [0, 1]]'));
    expect(subtrees(order, 4).join(' ')).toBe('0,1 2,3 0,1,2,3');
  });

  it('orders the operands within a longer entry', () => {
    const best = findOrder(four, { objective: 'flops' });
    expect(multiplyAdds(orderFromPath(four, [range(4)]))).toBe(multiplyAdds(best));
    const network = lattice(5, 5);
    const order = orderFromPath(network, [range(20), range(6)]);
    expect(faultOf(network, order)).toBeUndefined();
    expect(subtrees(order, 25)).toContainEqual(range(20));
  });

  it.each([
    ['"greedy"', /must be an array/],
    ['[[0, 1]]', /leaves 3 tensors/],
    ['[[0, 1], [0, 3]]', /Entry 1 .* from 0 to 2, but is \[0, 3\]/],
    ['[[1, 1]]', /Entry 0/],
    ['[[0.5, 1]]', /Entry 0/],
    ['[[-1, 1]]', /Entry 0/],
    ['[[]]', /Entry 0/],
    ['[[0, 1], "einsum_path"]', /not an array/],
  ])('refuses %s', (text, message) => {
    const error = expect.objectContaining({ code: 'argument', message: expect.stringMatching(message) });
    expect(() => orderFromPath(four, read(text))).toThrow(error);
  });
});
