import { test } from 'vitest';
import { lowRank } from '../../src/decompose/index.js';
import * as e from '../../src/index.js';
import { createModel, denseWeight, predict, restructure } from '../../src/nn/index.js';
import { expectRefusal } from '../support/tensors.js';

const a = e.ones([2, 2]);
const model = createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: 2 }) }), { inputs: { x: a } });
const factors = await lowRank(a, { rank: 1 });
const kernel = await e.compile(({ x }) => ({ x }), { inputs: { x: a } });

test.each<[e.ErrorCode, string, () => unknown]>([
  ['argument', 'is a Factorized. Make a Structure with factorizedWeight', () => restructure(model, { layer: factors })],
  ['argument', 'Call it', () => restructure(model, { layer: denseWeight })],
  ['argument', 'but is a Map', () => restructure(model, new Map([['layer', denseWeight()]]))],
  ['name', "Its layers are 'layer'", () => restructure(model, { other: denseWeight() })],
  ['name', "The model has no param 'w'. Its params are", () => model.with({ parameters: { w: a } })],
  ['argument', 'but is a tensor of shape [2, 2]', () => predict(model, a)],
  ['shape', 'the whole shapes are [2, 2], [2, 2]', () => e.complexEinsum('ij,j->i', a, a)],
  ['argument', 'is a Factorized. Rebuild it with toTensor()', () => e.format(factors)],
  ['shape', "'[batch, row], [row, col] -> [batch, col]'", () => e.einsum('batch row, row col -> batch col', a, a)],
  ['syntax', 'groups need brackets', () => e.einsum('b (h d) -> b h d', a)],
  ['argument', 'one by one', () => e.einsum('ij,jk', [a, a])],
  ['argument', 'Await it', () => e.einsum('ij,jk', a, Promise.resolve(a))],
  ['argument', "Its options are 'axis', 'keepDims'", () => e.sum(a, { dim: 0 })],
  ['argument', 'but has no value', () => e.dim('n')],
  ['argument', '{ x }, but are a tensor', () => kernel.runSync(a)],
  ['name', "no input 'w'. Its inputs are 'x'", () => kernel.runSync({ x: a, w: a })],
  ['dtype', 'data in a Float32Array', () => kernel.runSync({ x: e.cast(a, 'f64') })],
  ['argument', "reads 'x', which is in none of", () => e.compile(({ x }) => ({ y: e.exp(x) }), { inputs: { z: a } })],
  ['shape', 'dim(name, hint)', () => e.compile(({ x }) => ({ x }), { inputs: { x: [-1, 2] } })],
  ['argument', 'It has no data yet', () => e.compile(({ x }) => ({ y: e.toArray(x) }), { inputs: { x: a } })],
])('an error with the code %s says: %s', (code, message, action) => expectRefusal(action, code, message));
