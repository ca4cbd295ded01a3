// The mistakes that everyone makes once. Where a message gives code, that code is run, and has to work.
import { expect, onTestFinished, test, vi } from 'vitest';
import * as e from '../../src/index.js';
import { accuracy, createModel, crossEntropy, fit, predict } from '../../src/nn/index.js';

async function messageOf(work: () => unknown): Promise<string> {
  try {
    await work();
  } catch (error) {
    expect(error).toBeInstanceOf(e.EinloomError);
    return (error as Error).message;
  }
  return expect.unreachable();
}

/** Expects `use` to refuse the values, and to take them once they are changed as the message says. */
async function expectRemedy(values: Record<string, e.Tensor>, use: (values) => unknown): Promise<void> {
  const message = await messageOf(() => use(values));
  const calls = [...message.matchAll(/(?:cast\(squeeze|cast|squeeze|transpose)\((\w+),.*?\)(?=\.( |$)|, or)/g)];
  expect(calls, message).not.toEqual([]);
  const scope = { ...e, ...values };
  const evaluate = (call: string) => new Function(...Object.keys(scope), `return ${call}`)(...Object.values(scope));
  await use({ ...values, ...Object.fromEntries(calls.map(([call, name]) => [name, evaluate(call)])) });
}

const logits = e.zeros([4, 3]);
const labels = e.tensor([0, 2, 1, 0], { dtype: 'i32' });

test.each([
  ['float labels', { labels: e.cast(labels, 'f32') }],
  ['a column of labels', { labels: e.reshape(labels, [4, 1]) }],
  ['a column of float labels', { labels: e.cast(e.reshape(labels, [4, 1]), 'f64') }],
  ['one-hot integers', { targets: e.oneHot(labels, 3, { dtype: 'i32' }) }],
])('losses say what to do with %s', async (_, values) => {
  for (const op of [crossEntropy, accuracy]) await expectRemedy(values, (v) => op(logits, v.labels ?? v.targets));
});

const images = e.zeros([4, 3, 8, 6]);

test.each([
  ['conv', [3, 3, 3, 5], ({ x, kernel }) => e.conv(x, kernel)],
  ['conv with a window higher than the channels', [5, 5, 3, 2], ({ x, kernel }) => e.conv(x, kernel)],
  ["conv with a kernel in PyTorch's order", [7, 3, 5, 5], ({ x, kernel }) => e.conv(x, kernel)],
  ["conv with a 3 x 3 kernel in PyTorch's order", [7, 3, 3, 3], ({ x, kernel }) => e.conv(x, kernel)],
  ['a depthwise conv', [3, 1, 5, 5], ({ x, kernel }) => e.conv(x, kernel, { groups: 3 })],
  ['convTranspose', [2, 2, 5, 3], ({ x, kernel }) => e.convTranspose(x, kernel)],
  ["convTranspose with a kernel in PyTorch's order", [3, 5, 2, 2], ({ x, kernel }) => e.convTranspose(x, kernel)],
  ['maxPool', [], ({ x }) => e.maxPool(x, 4)],
  ['avgPool', [], ({ x }) => e.avgPool(x, 4)],
])('%s says how to move the channels', (_, shape, use) => expectRemedy({ x: images, kernel: e.zeros(shape) }, use));

test('a kernel that may be in either order is not said to be in the wrong one', async () => {
  expect(await messageOf(() => e.conv(images, e.zeros([3, 3, 3, 16])))).not.toContain('transpose(kernel');
});

const classifier = (shape: e.Size[], window = 3) =>
  createModel(({ x }, net) => ({ logits: e.mean(net.conv('conv', x, { outputs: 3, window }), { axis: [1, 2] }) }), {
    inputs: { x: shape },
  });
const loss = (values) => crossEntropy(values.logits, values.labels);

test.each([
  ['fixed', [e.dim('n', 4), 8, 6, 3]],
  ['open', [e.dim('n', 4), e.dim('h', 8, { multipleOf: 2 }), e.dim('w', 6), 3]],
])('a model of %s sizes says how to move the channels', async (_, shape) => {
  const model = classifier(shape);
  await expectRemedy({ x: images }, ({ x }) => predict(model, { x }));
  await expectRemedy({ x: images }, ({ x }) => model.apply({ x }));
  await expectRemedy({ x: images }, ({ x }) => fit(model, { x, labels }, { loss }));
});

test('fit says what to do with float labels', () => {
  const x = e.zeros([4, 8, 6, 3]);
  return expectRemedy({ labels: e.cast(labels, 'f32') }, (given) =>
    fit(classifier(x.shape), { x, ...given }, { loss }),
  );
});

test('a kernel that takes its channels first says so, and a shape that fits neither way gets no advice', async () => {
  const kernel = await e.compile(({ x }) => ({ y: x }), { inputs: { x: images } });
  await expectRemedy({ x: e.zeros([4, 8, 6, 3]) }, (inputs) => kernel.runSync(inputs));
  expect(await messageOf(() => kernel.runSync({ x: e.zeros([4, 9, 6, 3]) }))).not.toContain('transpose');
});

test('a first layer on channels-first images warns, since it may well run', async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  classifier([4, 8, 6, 3]);
  classifier([4, 3, 8, 6], 1);
  expect(warn).not.toHaveBeenCalled();
  classifier([4, 3, 8, 6]);
  expect(warn.mock.calls).toEqual([[expect.stringMatching(/'conv'.*transpose\(x, \[0, 2, 3, 1\]\)/)]]);
  expect(await messageOf(() => classifier([4, 1, 8, 6]))).toContain('transpose(x, [0, 2, 3, 1])');
});
