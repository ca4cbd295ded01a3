/** Compiling a program never makes it much more costly. Everything here is counted, and nothing timed. */
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import * as e from '../../src/index.js';
import { countsOf } from '../support/counts.js';
import { cases, IS_THOROUGH } from '../support/effort.js';
import { evaluate, statementLists } from '../support/statements.js';
import { expectClose, noise } from '../support/tensors.js';

const times = (count, make) => Array.from({ length: count }, (_, at) => make(at));
const named = (prefix, values) => Object.fromEntries(values.map((value, at) => [`${prefix}${at}`, value]));
const bytesOf = ({ shape }) => shape.reduce((bytes, size) => bytes * size, 4);

describe('against the same ops one by one', () => {
  test('a random program needs at most 1.1 times the multiply-adds, and twice the memory', () => {
    const property = fc.property(statementLists(fc.constantFrom(1, 3, 16, 64, 200, 256)), (program) => {
      const inputs = named('x', program.shapes);
      const apart = { multiplyAdds: 0, bytes: 0 };
      const counted = (statement, a, b) => {
        const alone = countsOf((v) => ({ y: statement(v.a, v.b) }), { a: a.shape, b: b.shape });
        const result = statement(a, b);
        apart.multiplyAdds += alone.multiplyAdds;
        apart.bytes = Math.max(apart.bytes, alone.bytes);
        return result;
      };
      let kept = 0;
      const whole = countsOf((v) => {
        const results = evaluate(program, v, counted);
        kept = [...Object.values(v), ...Object.values(results)].reduce((total, value) => total + bytesOf(value), 0);
        return results;
      }, inputs);
      expect(whole.multiplyAdds).toBeLessThanOrEqual(1.1 * apart.multiplyAdds);
      expect(whole.bytes).toBeLessThanOrEqual(2 * (kept + apart.bytes));
    });
    fc.assert(property, { numRuns: cases(600) });
  });

  test('a dense block computes each convolution once', () => {
    const shapes = times(6, (at) => [3, 3, 64 + 16 * at, 16]);
    const block = ({ x, ...kernels }) => ({
      y: Object.values(kernels).reduce((all, k) => e.concat([all, e.conv(all, k, { padding: 1 })], { axis: 3 }), x),
    });
    const needed = shapes.reduce((total, shape) => total + (28 * 28 * bytesOf({ shape })) / 4, 0);
    expect(countsOf(block, { x: [1, 28, 28, 64], ...named('k', shapes) }).multiplyAdds).toBe(needed);
  });

  test.each([
    [1, 10, 10 * 256 * 64],
    [8, 190, 200 * 256 * 64],
  ])('%i slices of %i rows of a product cost the lesser of them and the product', (count, rows, needed) => {
    const slices = ({ x, w }) => {
      const z = e.matmul(x, w);
      return { y: times(count, (start) => e.slice(z, { start, stop: start + rows })).reduce(e.add) };
    };
    expect(countsOf(slices, { x: [200, 256], w: [256, 64] }).multiplyAdds).toBe(needed);
  });

  test('a scaled low-rank weight is never formed', () => {
    const layer = ({ x, a, b, alpha }) => ({ y: e.matmul(x, e.mul(e.matmul(a, b), alpha)) });
    const params = { a: e.zeros([512, 4]), b: e.zeros([4, 512]), alpha: e.zeros([]) };
    expect(countsOf(layer, { x: [2, 512] }, params).multiplyAdds).toBe(2 * 2 * 512 * 4);
  });
});

const NETWORKS = {
  chain: (count) => ({ inputs: times(count, (at) => [at, at + 1]), output: [0, count] }),
  ring: (count) => ({ inputs: times(count, (at) => [at, (at + 1) % count, count + (at >> 1)]), output: [] }),
  /** As near to square as the count allows. */
  lattice: (count) => {
    const width = Math.min(8, Math.floor(Math.sqrt(count)));
    const bonds = (at) => [
      at >= width && `v${at}`,
      at + width < count && `v${at + width}`,
      at % width > 0 && `h${at}`,
      (at + 1) % width > 0 && at + 1 < count && `h${at + 1}`,
    ];
    return { inputs: times(count, (at) => bonds(at).filter(Boolean)), output: [] };
  },
};

const lossOf = (network, tensors) => e.sum(e.sin(e.einsum(network, ...tensors)));

describe('all gradients cost at most 3.5 times the forward pass', () => {
  const ratioOf = (loss, inputs) => {
    const both = (v) => {
      const y = loss(v);
      return { y, ...named('d', e.grad(y, Object.values(v))) };
    };
    return countsOf(both, inputs).multiplyAdds / countsOf((v) => ({ y: loss(v) }), inputs).multiplyAdds;
  };
  const counts = IS_THOROUGH ? [4, 9, 10, 11, 12, 25, 48, 49, 64, 300] : [4, 10, 11, 48, 49];

  test.each(Object.keys(NETWORKS).flatMap((name) => counts.map((count) => [name, count])))(
    'a %s of %i',
    (name, count) => {
      const network = NETWORKS[name](count);
      const shapes = network.inputs.map((labels) => labels.map(() => 3));
      expect(ratioOf((v) => lossOf(network, Object.values(v)), named('t', shapes))).toBeLessThanOrEqual(3.5);
    },
  );

  // Equal products are computed once in the forward pass, but each has an environment of its own.
  test('one tensor at every site, against different ones', () => {
    const network = NETWORKS.ring(60);
    const forward = countsOf(
      (v) => ({ y: lossOf(network, Object.values(v)) }),
      named(
        't',
        times(60, () => [5, 5, 5]),
      ),
    );
    const gradient = countsOf(
      ({ t }) => ({
        d: e.grad(
          lossOf(
            network,
            times(60, () => t),
          ),
          t,
        ),
      }),
      { t: [5, 5, 5] },
    );
    expect(gradient.multiplyAdds).toBeLessThanOrEqual(3.5 * forward.multiplyAdds);
  });

  test('a chain that is written pair by pair', () => {
    const shapes = times(40, (at) => [at === 0 ? 2 : 32, 32]);
    expect(
      ratioOf((v) => e.sum(e.sin(Object.values(v).reduce((a, b) => e.matmul(a, b)))), named('t', shapes)),
    ).toBeLessThanOrEqual(3.5);
  });

  test.each([
    [3, { stride: 2, padding: 1 }],
    [1, { stride: 2 }],
    [7, { stride: 2, padding: 3 }],
    [5, {}],
    [3, { padding: 1 }],
  ])('a convolution of %i with %o', async (side, options) => {
    const loss = ({ x, k }) => e.sum(e.sin(e.conv(x, k, options)));
    const inputs = { x: noise([2, 10, 10, 8]), k: e.mul(noise([side, side, 8, 16]), 0.1) };
    expect(ratioOf(loss, inputs)).toBeLessThanOrEqual(3.5);
    await expectGradientsAsReference(loss, inputs);
  });
});

async function expectGradientsAsReference(loss, inputs) {
  const gradients = (v) => e.grad(loss(v), v);
  const [found, right] = await Promise.all(
    ['wasm', 'reference'].map(async (backend) => (await e.compile(gradients, { inputs, backend })).run(inputs)),
  );
  for (const name of Object.keys(inputs)) expectClose(found[name], right[name], 2e-4);
}

test.each(Object.keys(NETWORKS))('the gradients of a large %s, and theirs, agree with the reference', async (name) => {
  const network = NETWORKS[name](14);
  const tensors = network.inputs.map((labels, at) =>
    e.mul(
      noise(
        labels.map(() => 2),
        at,
        'f64',
      ),
      1.2,
    ),
  );
  const loss = (v) => lossOf(network, Object.values(v));
  await expectGradientsAsReference(loss, named('t', tensors));
  await expectGradientsAsReference((v) => e.sum(e.square(e.grad(loss(v), v.t3))), named('t', tensors));
});

describe('ten times the steps cost about ten times as much', () => {
  const row = (z, t) => e.reshape(e.slice(z, { start: t, stop: t + 1 }), z.shape.slice(1));
  const recur = (count, step) => times(count, (t) => t).reduce(step, 0);
  const LOSSES = {
    slices: ({ z }, count) => e.sum(recur(count, (h, t) => e.tanh(e.add(row(z, t), h)))),
    'overlapping slices': ({ z }, count) =>
      e.sum(recur(count - 2, (h, t) => e.tanh(e.add(e.slice(z, { start: t, stop: t + 3 }), h)))),
    'slices of transposes': ({ z }, count) =>
      e.sum(recur(count, (h, t) => e.tanh(e.add(e.slice(e.transpose(z), { axis: 2, start: t, stop: t + 1 }), h)))),
    'a recurrent layer': ({ z, w }, count) => {
      const projected = e.matmul(z, w);
      const states = [row(projected, 0)];
      for (let t = 1; t < count; t++) states.push(e.tanh(e.add(row(projected, t), e.matmul(states.at(-1), w))));
      return e.sum(e.square(e.stack(states)));
    },
  };

  test.each(Object.keys(LOSSES))('the gradient through %s', async (name) => {
    const costAt = (count) => countsOf((v) => e.grad(LOSSES[name](v, count), v), { z: [count, 16, 32], w: [32, 32] });
    const [few, many] = [costAt(20), costAt(200)];
    expect(many.multiplyAdds).toBeLessThanOrEqual(11 * few.multiplyAdds);
    expect(many.bytes).toBeLessThanOrEqual(11 * few.bytes);
    // Pieces are added in a tree, whose depth grows with the logarithm of their number.
    expect(many.points).toBeLessThanOrEqual(15 * few.points);
    await expectGradientsAsReference((v) => LOSSES[name](v, 19), { z: noise([19, 2, 3]), w: noise([3, 3]) });
  });

  test.each([
    ['products added at the end', (total, term) => e.add(total, term)],
    ['products added at the front', (total, term) => e.add(term, total)],
  ])('%s take the same memory however many they are', (_, add) => {
    const bytesAt = (count) =>
      countsOf(({ x, w }) => ({ y: recur(count, (total, t) => add(total, e.matmul(e.add(x, t), w))) }), {
        x: [256, 4],
        w: [4, 256],
      }).bytes;
    expect(bytesAt(200)).toBeLessThanOrEqual(10 * 4 * 256 * 256);
  });

  test('a state is dropped once its summary has been taken', () => {
    const summaries = ({ x, w }) => {
      const states = [x];
      for (let t = 0; t < 100; t++) states.push(e.tanh(e.matmul(states.at(-1), w)));
      return {
        last: states.at(-1),
        ...named(
          'top',
          states.map((h) => e.max(h)),
        ),
        ...named(
          'total',
          states.map((h) => e.sum(h)),
        ),
      };
    };
    expect(countsOf(summaries, { x: [512, 64], w: [64, 64] }).bytes).toBeLessThanOrEqual(6 * 4 * 512 * 64);
  });
});
