/** Any program, exported and run in onnxruntime, gives what the reference back end gives. */
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import * as e from '../../../src/index.js';
import { ARITY } from '../../../src/ir/elementwise.js';
import { parseSpec } from '../../../src/ir/notation/spec.js';
import { openDimsOf } from '../../../src/ir/size.js';
import { createModel } from '../../../src/nn/index.js';
import { exportProgram } from '../../../src/onnx/export/program.js';
import { GRAPH, MODEL } from '../../../src/onnx/schema.js';
import { create } from '../../../src/onnx/wire.js';
import { networks } from '../../../src/testing/index.js';
import { samplesFor, sampleValues } from '../../../src/testing/samples.js';
import { cases } from '../../support/effort.js';
import { LOOPS, SEMIRING_PRODUCTS } from '../../support/loops.js';
import { STRIDED } from '../../support/programs.js';
import { evaluate, statementLists } from '../../support/statements.js';
import { noise } from '../../support/tensors.js';
import { runInOnnxRuntime } from '../support.js';
import { expectExported, expectSame } from './support.js';

/** Each open dimension is `more` above its hint. */
async function expectSpec(spec: string, more = 0) {
  const program = parseSpec(spec);
  const open = openDimsOf(program.inputs.flatMap(({ shape }) => shape));
  const samples = sampleValues(program, { seed: 1, dims: new Map(open.map(({ name, hint }) => [name, hint + more])) });
  // Small integers get a scale, since the sine of a product of several would magnify its rounding.
  const scaled = (value) => (/^i[468]$/.test(value.dtype) ? { ...value, scale: e.tensor(1 / 64) } : value);
  const params = Object.fromEntries(
    Object.entries(samplesFor(program, samples, 'param')).map(([name, value]) => [name, scaled(value)]),
  );
  const inputs = samplesFor(program, samples, 'input');
  const proto = exportProgram(program, params, create(MODEL, { graph: create(GRAPH) }));
  const kernel = await e.compile(spec, { backend: 'reference', params });
  expectSame(await runInOnnxRuntime(proto, inputs), await kernel.run(inputs), 2e-4, 1);
}

const seed = Number(process.env.FC_SEED ?? 1);

test.each([false, true])('random networks, with gradients: %s', (gradients) => {
  const specs = networks({ indexMaps: true, elementwise: true, open: true, stored: true, gradients, maxPoints: 2000 });
  return fc.assert(fc.asyncProperty(specs, fc.nat(2), expectSpec), { seed, numRuns: cases(400) });
});

test('random programs of several statements', () => {
  const property = fc.asyncProperty(statementLists(fc.integer({ min: 1, max: 6 })), async (list) => {
    fc.pre(list.statements.every(([name]) => name !== 'scaleByConstant'));
    const inputs = Object.fromEntries(list.shapes.map((shape, at) => [`x${at}`, e.add(noise(shape, at + 1), 1.1)]));
    const shapes = Object.fromEntries(list.shapes.map((shape, at) => [`x${at}`, shape]));
    await expectExported(
      createModel((given) => evaluate(list, given), { inputs: shapes }),
      inputs,
    );
  });
  return fc.assert(property, { seed, numRuns: cases(250) });
});

test('random windows over images of open size', () => {
  const small = fc.integer({ min: 1, max: 3 });
  const pair = fc.tuple(small, small);
  const padding = fc.oneof(
    fc.constant('same'),
    fc.tuple(fc.tuple(fc.nat(3), fc.nat(2)), fc.tuple(fc.nat(1), fc.nat(1))),
  );
  const layers = fc.record({
    op: fc.constantFrom('conv', 'convTranspose', 'maxPool', 'avgPool', 'avgInside'),
    window: pair,
    options: fc.record({ stride: pair, dilation: fc.oneof(fc.constant(1), pair), padding }),
    sizes: fc.tuple(small, small, small),
    isOpen: fc.boolean(),
    more: fc.nat(3),
  });
  const property = fc.asyncProperty(
    layers,
    async ({ op, window, options, sizes: [groups, inputs, outputs], isOpen, more }) => {
      const channels = groups * (op === 'convTranspose' ? outputs : inputs);
      const apply = (x, kernel) => {
        if (op.startsWith('conv')) return (op === 'conv' ? e.conv : e.convTranspose)(x, kernel, { ...options, groups });
        // For a window of padding alone, onnxruntime gives the least finite number.
        if (op === 'maxPool') return e.maximum(e.maxPool(x, window, options), -2);
        return op === 'avgInside'
          ? e.avgPool(x, window, { ...options, countIncludePad: false })
          : e.avgPool(x, window, options);
      };
      const model = createModel(
        ({ x }, net) => ({ y: apply(x, net.parameter('kernel', noise([...window, inputs, groups * outputs]))) }),
        { inputs: { x: [e.dim('n', 2), ...(isOpen ? [e.dim('h', 8), e.dim('w', 9)] : [7 + more, 7]), channels] } },
      );
      await expectExported(model, { x: noise([2, 7 + more, 7, channels]) });
    },
  );
  return fc.assert(property, { seed, numRuns: cases(250) });
});

/** A model that predicts has no state, and no complex inputs. */
const SPECS = Object.entries({ ...LOOPS, semirings: SEMIRING_PRODUCTS, 'derived sizes': STRIDED }).filter(
  ([, spec]) => !/^state |: c64/m.test(spec),
);

test.each(SPECS)('%s', async (_, spec) => {
  await expectSpec(spec);
  await expectSpec(spec, 3);
});

describe.each(['f32', 'f64'])('in %s', (dtype) => {
  const values = [0, -0, 1, -1, 0.5, -2.5, 1e-7, -1e-7, 3, 4, 7.999, 60, -60, 1e-40, 1e30, Infinity, -Infinity];
  const ops = Object.keys(ARITY).filter((op) => !/^(cast|withCotangent|sin|cos)$/.test(op));

  test.each(ops)('%s is right element by element', async (op) => {
    const args = ['a[i]', 'b[j]', 'a[j]'].slice(0, ARITY[op]);
    const spec = `dim i = ${values.length}, j = i\ninput a[i]: ${dtype}, b[j]: ${dtype}\noutput y[i, j] = ${op}(${args})`;
    // As in ONNX's own Gelu, -Infinity gives NaN.
    const firsts = op === 'gelu' ? values.with(-1, -1e30) : values;
    const inputs = { a: e.tensor(firsts, { dtype }), b: e.tensor(values, { dtype }) };
    const proto = exportProgram(parseSpec(spec), {}, create(MODEL, { graph: create(GRAPH) }));
    const found = (await runInOnnxRuntime(proto, inputs)).y.data;
    const { y } = await (await e.compile(spec, { backend: 'reference' })).run(inputs);
    // These are accurate only beside 1.
    const floor = /erfc|gelu|sigmoid/.test(op) ? 0.1 : 1e-30;
    const isNear = (value, at) => Math.abs(value - found[at]) <= 1e-5 * Math.max(floor, Math.abs(value));
    const wrong = [...y.data].flatMap((value, at) =>
      Object.is(value, found[at]) || isNear(value, at)
        ? []
        : `${values[Math.floor(at / values.length)]} ${values[at % values.length]}: ${found[at]}`,
    );
    expect(wrong).toEqual([]);
  });
});

test('a cast to i32 truncates and saturates', () => {
  const model = createModel(({ x }) => ({ y: e.cast(x, 'i32') }), { inputs: { x: [5] } });
  return expectExported(
    model,
    { x: e.tensor([1e20, -1e20, Number.NaN, 2e9, -1.5e9]) },
    { x: e.tensor([1.9, -1.9, 0, 3, 4]) },
  );
});
