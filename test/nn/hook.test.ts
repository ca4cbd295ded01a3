import { expect, test } from 'vitest';
import { add, dim, mul, ones, square, sum, tensor } from '../../src/index.js';
import { fitWith } from '../../src/nn/fit.js';
import { createModel, sgd } from '../../src/nn/index.js';

/** The loss is w², from w = 1. */
const bowl = createModel(({ x }, net) => ({ y: mul(x, net.parameter('w', tensor(1))) }), {
  inputs: { x: [dim('n', 1)] },
});
const train = (hook, epochs, learningRate = 0.25) =>
  fitWith(bowl, { x: ones([1]) }, { loss: ({ y }) => sum(square(y)), optimizer: sgd({ learningRate }), epochs }, hook);

test('a hook feeds the loss, overwrites tensors, and runs the model again', async () => {
  const { model, losses } = await train(
    {
      inputs: { pulls: [dim('k', 2)] },
      state: { scale: tensor(0) },
      penalty: ({ values, parameters, rerun }) =>
        add(mul(sum(values.pulls), parameters.w), sum(rerun({ w: mul(parameters.w, values.scale) }).y)),
      async step(step) {
        if (step.number === 1) step.write({ w: mul((await step.read()).w, 8), scale: tensor(3) });
        await step.descend({ pulls: ones([step.number + 1]) });
      },
    },
    2,
  );
  // The first step takes w to 1 - (2 + 1) / 4, which the hook makes 2.
  expect(losses).toEqual([1 + 1, 4 + 2 * 2 + 3 * 2]);
  expect([model.parameters.w.data[0], model.training.slots]).toEqual([2 - (4 + 2 + 3) / 4, {}]);
});

test('a probe sees the present parameters, and changes nothing', async () => {
  const [slopes, slopeOfY] = [[], ({ y }, gradientFor) => ({ slope: gradientFor(y) })];
  const step = async ({ probe, descend }) => {
    for (const run of [probe, probe, descend]) slopes.push((await run()).slope.data[0]);
  };
  await train({ probes: slopeOfY, gradients: slopeOfY, step }, 2);
  expect(slopes).toEqual([2, 2, 2, 1, 1, 1]);
});

test('after a divergence the memory goes back with the parameters', async () => {
  const hook = {
    memory: 0,
    async step(step, count) {
      await step.read();
      await step.descend();
      step.write({ w: tensor(count === 256 ? Infinity : count) });
      return count + 1;
    },
    finish: (model, count) => model.with({ parameters: { w: add(model.parameters.w, count / 1024) } }),
  };
  const error = await train(hook, 300).catch((thrown) => thrown);
  expect(error.message).toMatch(/'w' is not finite at step 258 of 300/);
  expect(error.model.parameters.w.data[0]).toBe(255 + 256 / 1024);
});
