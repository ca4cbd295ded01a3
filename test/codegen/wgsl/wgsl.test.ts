/** Generated WGSL, checked without an adapter. */
import { readdirSync, readFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { WgslReflect } from 'wgsl_reflect/wgsl_reflect.module.js';
import { writeWgsl } from '../../../src/codegen/wgsl/generate.js';
import { integerOf, scaled } from '../../../src/codegen/wgsl/integers.js';
import { DEFAULT_LIMITS } from '../../../src/codegen/wgsl/manifest.js';
import { planWgsl } from '../../../src/codegen/wgsl/plan.js';
import { conflictsOf, trafficOf } from '../../../src/codegen/wgsl/traffic.js';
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
    ['split', 'dim n = 47104\ninput x[n]\noutput y[] = x[n]'],
    ['chain', LARGE['tiny matrices'].replace('30011', '40')],
    [
      'chain',
      'dim n = 4, i = 3, j = 3, k = 3\ninput a[n, i], b[i, j], c[j, k]\noutput y[n, k] = abs(a[n, i] * b[i, j]) * c[j, k]',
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

  const matrixVector = (type, axes = 'i, k') =>
    `dim i = 2048, k = 2048\ninput x[k]\nparam w[${axes}]: ${type}\noutput y[i] = w[${axes}] * x[k]`;
  const networkOf = ({ expr, shapes, constant }) => {
    const [left, right] = expr.split('->');
    const operands = left.split(',').map((term, at) => `x${at}[${[...term]}]`);
    const sizes = new Set(
      left.split(',').flatMap((term, at) => [...term].map((label, axis) => `${label} = ${shapes[at][axis]}`)),
    );
    const declared = operands.map((operand, at) => `${constant.includes(at) ? 'param' : 'input'} ${operand}`);
    return [`dim ${[...sizes]}`, ...declared, `output y[${[...right]}] = ${operands.join(' * ')}`].join('\n');
  };

  test('transactions follow from the addresses', () => {
    const copy = (step) => trafficOf(planOf(`dim n = 16384\ninput x[${step} * n]\noutput y[n] = x[${step} * n]`));
    // Eight floats fill a sector, so at a stride of 16 each has its own.
    expect(copy(1)).toMatchObject({ bytes: 8 * 16384, transactions: 2 * 2048, coalescing: 1 });
    expect(copy(16)).toMatchObject({ transactions: 16384 + 2048, coalescing: 1 / 8 });
  });

  test('bank conflicts follow from the addresses', () => {
    const thread = { name: 'thread', depth: 0, max: 31, sample: (at) => at };
    const conflicts = (bytes, stride) =>
      conflictsOf({ bytes, index: scaled(integerOf(thread), stride), conditions: [] }, 32);
    expect([0, 1, 2, 32, 33].map((stride) => conflicts(4, stride))).toEqual([0, 0, 1, 31, 0]);
    expect([1, 8, 9].map((stride) => conflicts(16, stride))).toEqual([0, 4 * 7, 0]);
  });

  test.each(JSON.parse(readFileSync('bench/workloads.json', 'utf8')))(
    '$name fills the device, with coalesced loads',
    (workload) => {
      const { fewestWorkgroups = 64, coalescing = 1 } = trafficOf(planOf(networkOf(workload)));
      expect(fewestWorkgroups).toBeGreaterThanOrEqual(64);
      expect(coalescing).toBeGreaterThan(0.9);
    },
  );

  test('so does any heavy product, and its tiles have no bank conflicts', () => {
    const side = fc.oneof(fc.integer({ min: 33, max: 900 }), fc.constantFrom(64, 96, 256, 1024));
    const check = (i, j, k, left, right) => {
      const spec = product(i, j, k + 1000)
        .replaceAll('a[i, k]', left)
        .replaceAll('b[k, j]', right);
      const { fewestWorkgroups, bankConflicts } = trafficOf(planOf(spec));
      expect(fewestWorkgroups).toBeGreaterThanOrEqual(64);
      expect(bankConflicts).toBe(0);
    };
    fc.assert(
      fc.property(
        side,
        side,
        side,
        fc.constantFrom('a[i, k]', 'a[k, i]'),
        fc.constantFrom('b[k, j]', 'b[j, k]'),
        check,
      ),
      { numRuns: cases(100) },
    );
  });

  test.each(['f32', 'f16', 'bf16', 'i8', 'i4'])(
    'a matrix of %s times a vector uses all of each transaction',
    (type) => {
      for (const axes of ['i, k', 'k, i']) expect(trafficOf(planOf(matrixVector(type, axes))).coalescing).toBe(1);
    },
  );

  test('a product of round sizes tests no bounds, and no loop over terms divides', () => {
    expect(writeWgsl(planOf(product(1024, 1024, 1024))).code).not.toMatch(/\bif\b|min\(/);
    const { code } = writeWgsl(planOf(LARGE['a strided convolution and its gradients']));
    const loops = [...code.matchAll(/^( +)for \(var step.*?^\1\}/gms)].map(([loop]) => loop);
    expect(loops.length).toBeGreaterThan(1);
    for (const loop of loops) expect(loop).not.toMatch(/[/%]/);
  });

  test.each([2, 3, 4])('products of %i rows stay in registers, with a thread for each', (size) => {
    const [launch, ...others] = planOf(
      LARGE['tiny matrices'].replaceAll(/= 3\b/g, `= ${size}`).replace('30011', '20000'),
    ).launches;
    expect([others, launch.chain.held.size, launch.grid]).toEqual([[], 5, [{ size: 20000, block: 64 }]]);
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
