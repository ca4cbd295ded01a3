/** Generated WGSL, checked without an adapter. */
import { readdirSync, readFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { WgslReflect } from 'wgsl_reflect/wgsl_reflect.module.js';
import { writeWgsl } from '../../../src/codegen/wgsl/generate.js';
import { DEFAULT_LIMITS } from '../../../src/codegen/wgsl/manifest.js';
import { planWgsl } from '../../../src/codegen/wgsl/plan.js';
import { trafficOf } from '../../../src/codegen/wgsl/traffic.js';
import { compile } from '../../../src/index.js';
import { parseSpec } from '../../../src/ir/notation/spec.js';
import { findOrder } from '../../../src/plan/search.js';
import { checkKernel, networks } from '../../../src/testing/index.js';
import { samplesFor, sampleValues } from '../../../src/testing/samples.js';
import { cases } from '../../support/effort.js';
import { interpretedDevice } from '../../support/interpreted-device.js';
import { LARGE, ODD_NAMES, products, TRAINING } from '../../support/programs.js';

const planOf = (spec) => planWgsl(parseSpec(spec), { limits: DEFAULT_LIMITS }, findOrder);
const kindsOf = (spec) =>
  planOf(spec).launches.map(({ chain, strategies: [first] }) =>
    chain ? 'chain' : first.split ? 'split' : first.lanes > 1 ? 'tree' : first.kind,
  );
const product = (i, j, k) =>
  `dim i = ${i}, j = ${j}, k = ${k}\ninput a[i, k], b[k, j]\noutput y[i, j] = a[i, k] * b[k, j]`;

async function checkBindings(spec, lowered = {}) {
  const program = parseSpec(spec);
  const samples = sampleValues(program, { seed: 1, dims: new Map() });
  const device = interpretedDevice({ interprets: false, ...lowered });
  const kernel = await compile(spec, { params: samplesFor(program, samples, 'param'), backend: 'webgpu', device });
  expect(Object.keys(await kernel.run(samplesFor(program, samples, 'input')))).toEqual(
    program.outputs.map(({ name }) => name),
  );
}

describe('reflection matches what the runtime binds', () => {
  const specs = fc.oneof(
    networks({ indexMaps: true, elementwise: true, open: true, stored: true, gradients: true }),
    products,
  );

  test('on random specs', () =>
    fc.assert(
      fc.asyncProperty(specs, (spec) => checkBindings(spec)),
      { numRuns: cases(60) },
    ));

  test('on a small device', () => {
    const lowered = {
      maxStorageBuffersPerShaderStage: 5,
      maxComputeWorkgroupStorageSize: 1024,
      maxComputeInvocationsPerWorkgroup: 32,
    };
    return fc.assert(
      fc.asyncProperty(specs, (spec) => checkBindings(spec, lowered)),
      { numRuns: cases(30) },
    );
  });

  test.each(Object.entries({ ...LARGE, TRAINING, ODD_NAMES }))(
    'on %s, which also parses as one file',
    async (_, spec) => {
      await checkBindings(spec);
      const { code, manifest } = writeWgsl(planOf(spec));
      expect(new WgslReflect(code).entry.compute.map(({ name }) => name)).toEqual(
        manifest.dispatches.map(({ entry }) => entry),
      );
    },
  );
});

test.each(readdirSync('kernels-generated/wgsl').filter((file) => file.endsWith('.wgsl')))(
  'the committed %s parses',
  (file) => {
    const code = readFileSync(`kernels-generated/wgsl/${file}`, 'utf8');
    expect(new WgslReflect(code).entry.compute).toHaveLength(code.match(/^@compute/gm).length);
  },
);

describe('interpreted shaders agree with the reference, and have no races', () => {
  const interpreted = (specs, runs) =>
    checkKernel(specs, {
      runs,
      backend: 'webgpu',
      device: interpretedDevice({ maxComputeInvocationsPerWorkgroup: 32 }),
    });

  test.each([
    ['streamed', 'dim n ~ 5, c = 8\ninput x[n, c], b[c]\noutput y[c, n] = relu(x[n, c] + b[c])'],
    ['tree', 'dim n = 3, c = 68\ninput x[n, c], v[c]\noutput y[n] = x[n, c] * v[c]'],
    ['tiled', product(32, 33, 16)],
    ['split', 'dim n = 47001\ninput x[n]\noutput y[] = x[n]'],
    [
      'chain',
      'dim n = 4, i = 3, j = 3, k = 3\ninput a[n, i], b[i, j], c[j, k]\noutput y[n, k] = exp(a[n, i] * b[i, j]) * c[j, k]',
    ],
  ])('in a %s kernel', async (kind, spec) => {
    expect(kindsOf(spec)).toContain(kind);
    await interpreted(spec, 1);
  });

  test('on random networks', () => interpreted(networks({ maxPoints: 60, open: true }), cases(25)));
});

describe('counts', () => {
  test('a large product does at least 8 operations for each byte that it moves', () => {
    const { dispatches, bytes, flops } = trafficOf(planOf(product(1024, 1024, 1024)));
    expect([dispatches, flops]).toEqual([1, 2 * 1024 ** 3]);
    expect(flops / bytes).toBeGreaterThanOrEqual(8);
  });

  test('a chain of small contractions is one dispatch', () => {
    expect(kindsOf(LARGE['a chain of mode products'].replaceAll('16', '8'))).toEqual(['chain']);
  });
});

test("a kernel opens with its formula, and uses the spec's names", () => {
  const { code } = writeWgsl(planOf(readFileSync('examples/mode-products.tn', 'utf8')));
  expect(code).toBe(writeWgsl(planOf(readFileSync('examples/mode-products.tn', 'utf8'))).code);
  expect(writeWgsl(planOf(product(64, 64, 64))).code).toMatch(
    /\/\/ y\[i, j\] = sum\[k\]\(a\[i, k\] \* b\[k, j\]\)\n.*a_1: array<vec4f>/,
  );
});
