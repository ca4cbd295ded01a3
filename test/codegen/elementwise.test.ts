import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import type { FloatType } from '../../src/base/dtype.js';
import { ARITY, type MapOp } from '../../src/ir/elementwise.js';
import type { Program } from '../../src/ir/program.js';
import { compileProgram } from '../../src/runtime/compile.js';
import type { Kernel } from '../../src/runtime/kernel.js';
import { compileLibrary } from '../support/c-library.js';
import { IS_THOROUGH } from '../support/effort.js';
import { describeNative } from '../support/native.js';
import { onEachPlatform } from '../support/platforms.js';
import { evaluate, everyPrimitive, isSupported, type Variant, worstError } from './accuracy.js';
import { specialRows, sweepRows } from './samples.js';

/** Setting ULP_SAMPLES changes the length of the sweep and prints the worst errors, for docs/accuracy.md. */
const REQUESTED_SAMPLES = Number(process.env.ULP_SAMPLES);

/** In ulp. Every other primitive is correctly rounded. */
const BOUNDS: Partial<Record<MapOp, { f32: number; f64: number }>> = {
  sigmoid: { f32: 4, f64: 4 },
  exp: { f32: 3, f64: 2 },
  expm1: { f32: 2.5, f64: 2 },
  log: { f32: 1.5, f64: 2 },
  log1p: { f32: 2, f64: 2 },
  tanh: { f32: 3.5, f64: 4 },
  erf: { f32: 4, f64: 4 },
  erfc: { f32: 80, f64: 12 },
  // In f64 the worst is at -38, where a subnormal probability is multiplied by that.
  gelu: { f32: 80, f64: 40 },
  sin: { f32: 3, f64: 3 },
  cos: { f32: 3, f64: 3 },
  pow: { f32: 0.501, f64: 40 },
};

const VARIANTS: Variant[] = [
  { dtype: 'f32', hasFma: false },
  { dtype: 'f64', hasFma: false },
  { dtype: 'f32', hasFma: true },
  { dtype: 'f64', hasFma: true },
];

function testAccuracy(variant: Variant): void {
  const { dtype, hasFma } = variant;
  const name = hasFma ? `${dtype} with FMA` : dtype;
  const map = (op: MapOp, values: number[]): number[] =>
    evaluate(
      op,
      variant,
      values.map((x) => [x]),
    );

  describe.skipIf(hasFma && !isSupported(variant))(name, () => {
    for (const op of Object.keys(ARITY) as MapOp[]) {
      const bound = BOUNDS[op]?.[dtype] ?? 0.5;

      test(`${op} on special values`, () => {
        const { ulps, row } = worstError(op, variant, specialRows(op, dtype));
        expect(ulps, `at ${row}`).toBeLessThanOrEqual(bound);
      });

      test(`${op} on a sweep`, () => {
        const count = op in BOUNDS ? REQUESTED_SAMPLES || 20_000 : 2_000;
        const { ulps, row } = worstError(op, variant, sweepRows(op, dtype, count));
        if (REQUESTED_SAMPLES && op in BOUNDS) console.log(`${op}, ${name}: ${ulps.toFixed(2)} ulp at ${row}`);
        expect(ulps, `at ${row}`).toBeLessThanOrEqual(bound);
      });
    }

    test('saturating functions reach their limits exactly', () => {
      expect(map('tanh', [44, 100, -1000])).toEqual([1, 1, -1]);
      expect(map('erf', [6, -100, Infinity])).toEqual([1, -1, 1]);
      expect(map('sigmoid', [-Infinity, -1000, 0, 40, Infinity])).toEqual([0, 0, 0.5, 1, 1]);
      expect(map('exp', [-Infinity, -1e9, 0, 1e9])).toEqual([0, 0, 1, Infinity]);
      expect(map('expm1', [-Infinity, -50])).toEqual([-1, -1]);
    });

    test('pow stays within 2 ulp for exponents up to 32', () => {
      const rows = sweepRows('pow', dtype, 40_000).filter(([, exponent]) => Math.abs(exponent) <= 32);
      expect(worstError('pow', variant, rows).ulps).toBeLessThanOrEqual(2);
    });

    test('small whole powers of whole numbers are exact', () => {
      const rows = Array.from({ length: 41 * 6 }, (_, at) => [(at % 41) - 20, Math.floor(at / 41)]);
      const products = rows.map(([base, exponent]) => Number(BigInt(base) ** BigInt(exponent)));
      expect(evaluate('pow', variant, rows)).toEqual(products);
    });

    test('a huge angle does not change the lanes beside it', () => {
      const angles = Array.from({ length: 200 }, (_, at) => 1.7 * at);
      const mixed = map(
        'sin',
        angles.flatMap((x) => [x, 1e20]),
      );
      expect(mixed.filter((_, at) => at % 2 === 0)).toEqual(map('sin', angles));
    });
  });
}

for (const variant of VARIANTS) testAccuracy(variant);

function testAsC(dtype: FloatType, compile: (program: Program) => Kernel | Promise<Kernel>): void {
  let kernel: Kernel;
  beforeAll(async () => {
    kernel = await compile(everyPrimitive(dtype));
  }, 120_000);
  afterAll(() => kernel?.dispose());
  testAccuracy({ dtype, kernel: () => kernel });
}

describeNative('on the native back end', () => {
  for (const dtype of IS_THOROUGH ? (['f32', 'f64'] as const) : (['f32'] as const))
    testAsC(dtype, (program) => compileProgram(program, { backend: 'native' }));
});

// A sanitizer takes long over so much code, and finds nothing in arithmetic on floats.
onEachPlatform(
  (toolchain) => {
    for (const dtype of ['f32', 'f64'] as const) testAsC(dtype, (program) => compileLibrary(toolchain, program));
  },
  ['GCC for SSE', 'Clang for AVX2', 'GCC for NEON'],
);
