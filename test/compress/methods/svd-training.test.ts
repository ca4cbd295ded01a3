import { expect, test } from 'vitest';
import { svdTraining } from '../../../src/compress/index.js';
import { orthogonality, SPARSITY } from '../../../src/compress/methods/svd-training/index.js';
import {
  add,
  compile,
  div,
  einsum,
  eye,
  grad,
  mul,
  norm,
  square,
  sub,
  sum,
  tensor,
  transpose,
  zeros,
} from '../../../src/index.js';
import { singularValues, svd } from '../../../src/linalg/index.js';
import { sgd } from '../../../src/nn/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { matrixProblem, withSpectrum } from '../matrix-support.js';
import { driftOf, examplesFor, perceptron } from '../support.js';

async function evaluated(penalty, x) {
  const both = (inputs) => ({ value: penalty(inputs.x), slope: grad(penalty(inputs.x), inputs.x) });
  const { value, slope } = (await compile(both, { inputs: { x } })).runSync({ x });
  return { value: value.data[0], slope };
}

test('the orthogonality penalty and its gradient', async () => {
  expect((await evaluated(orthogonality, mul(eye(4), 2))).value).toBe(2.25);
  const u = noise([3, 7]);
  const expected = mul(einsum('pq,qi->pi', sub(einsum('pi,qi->pq', u, u), eye(3)), u), 4 / 9);
  expectClose((await evaluated(orthogonality, u)).slope, expected);
});

test("Hoyer's measure ignores scale, and has a finite gradient at zero", async () => {
  const { value, slope } = await evaluated(SPARSITY.hoyer, tensor([3, -4]));
  expect([value, (await evaluated(SPARSITY.hoyer, tensor([30, 40]))).value]).toEqual(
    [1.4, 1.4].map((x) => expect.closeTo(x, 6)),
  );
  expectClose(slope, tensor([1 / 5 - (3 * 7) / 125, -1 / 5 + (4 * 7) / 125]));
  expect((await evaluated(SPARSITY.hoyer, zeros([2]))).slope.data.every(Number.isFinite)).toBe(true);
});

test("the steps are the paper's, with both penalties and then with orthogonality alone", async () => {
  const [start, target] = [withSpectrum([5, 3], [3, 2, 1]), noise([5, 3])];
  const [rate, orthogonalityPenalty, sparsityPenalty] = [0.02, 9, 2];
  const weightOf = ({ u, s, v }) => einsum('ir,r,jr->ij', u, s, v);
  const skewSlope = (x) =>
    mul(einsum('ip,pq->iq', x, sub(einsum('ip,iq->pq', x, x), eye(3))), (4 * orthogonalityPenalty) / 3 ** 2);
  const hoyerSlope = (s) => div(sub(1, div(mul(s, sum(s)), sum(square(s)))), norm(s));
  function stepped({ u, s, v }, sparsity) {
    const error = sub(weightOf({ u, s, v }), target);
    const descended = (x, slope, penaltySlope) => sub(x, mul(add(slope, penaltySlope), rate));
    return {
      u: descended(u, einsum('ij,r,jr->ir', error, s, v), skewSlope(u)),
      s: descended(s, einsum('ij,ir,jr->r', error, u, v), mul(hoyerSlope(s), sparsity)),
      v: descended(v, einsum('ij,ir,r->jr', error, u, s), skewSlope(v)),
    };
  }
  const { u, s, vt } = svd(start);
  const expected = [sparsityPenalty, sparsityPenalty, 0].reduce(stepped, { u, s, v: transpose(vt) });
  const { model, data, loss } = matrixProblem(start, target);
  const options = { orthogonalityPenalty, sparsityPenalty, energy: 1, epochs: 2, tuningEpochs: 1 };
  const result = await svdTraining(model, data, { ...options, loss, optimizer: sgd({ learningRate: rate }) });
  expectClose(result.model.weight('layer'), weightOf(expected));
});

test('pruning goes by the size of the values, whatever their order and sign', async () => {
  const { model, data } = matrixProblem(withSpectrum([12, 4], [4, 2, 1.25, 0.5]));
  const result = await svdTraining(model, data, {
    loss: ({ y }) => mul(sum(y), 0),
    sparsity: 'l1',
    sparsityPenalty: 2.25,
    optimizer: sgd({ learningRate: 1 }),
    energy: 0.85,
    tuningEpochs: 0,
  });
  // One step leaves 1.75, -0.25, -1 and -1.75.
  expect([...singularValues(result.model.weight('layer')).data]).toEqual(
    [1.75, 1.75, 0, 0].map((x) => expect.closeTo(x, 5)),
  );
});

test.each(['hoyer', 'l1'])('%s finds the rank of a noisy matrix, and tuning undoes its bias', async (sparsity) => {
  const clean = withSpectrum([12, 10], [4, 3, 2]);
  const noisy = add(clean, mul(noise([12, 10]), 0.05));
  const { model, data, loss } = matrixProblem(noisy);
  const [optimizer, seen] = [sgd({ learningRate: 0.02 }), []];
  const options = { loss, sparsity, orthogonalityPenalty: 20, optimizer, energy: 0.9995 };
  const result = await svdTraining(model, data, {
    ...options,
    sparsityPenalty: sparsity === 'l1' ? 0.5 : 2,
    warmupEpochs: 2,
    epochs: 300,
    onProgress: ({ done, total }) => seen.push(done / total),
  });
  expect(result.report.layers[0].ranks).toEqual([3]);
  const [found, best] = [result.model.weight('layer'), noisy].map((x) => [...singularValues(x).data.slice(0, 3)]);
  expect(found).toEqual(best.map((value) => expect.closeTo(value, 1)));
  expect([seen.at(-1), seen]).toEqual([1, seen.toSorted((a, b) => a - b)]);
});

test('with its defaults it meets a ratio', async () => {
  const original = perceptron();
  const [data, others] = [examplesFor(original, 512), examplesFor(original, 256, 2)];
  const { model, report } = await svdTraining(original, data, { ratio: 2, epochs: 15, batchSize: 32 });
  expect(report.before.parameters / report.after.parameters).toSatisfy((ratio) => ratio >= 2 && ratio < 2.3);
  expect(driftOf(original, model, others)).toBeLessThan(0.4);
});

test.each([
  [{ sparsity: 'l2' }, /'l1' or 'hoyer'/],
  [{ orthogonalityPenalty: -1 }, /`orthogonalityPenalty`/],
  [{ tuningEpochs: 0.5 }, /`tuningEpochs`/],
])('refuses %j', (options, message) =>
  expectRefusal(() => svdTraining(perceptron(), examplesFor(perceptron()), options), 'argument', message),
);
