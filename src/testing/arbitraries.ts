/** fast-check arbitraries for tensors and for networks. */
import fc from 'fast-check';
import { ARRAYS, arrayLength, type ComplexType, DTYPES, type DType, type FloatType } from '../base/dtype.js';
import { checkChoice, checkCount, checkOptions } from '../base/options.js';
import { checkShape, elementCount, type Tensor, tensorOf } from '../base/tensor.js';
import { MAX_CHOICE, type SpecSketch, specOf } from './sketch.js';

/** The options of `tensors`. */
export interface TensorArbitraryOptions {
  /** `f32` by default. */
  dtype?: DType;
  /** Whether NaN and the infinities occur. */
  nonFinite?: boolean;
}

const MAX_MAGNITUDE = 4;
/** Floats are multiples of the reciprocal of this. */
const STEPS_PER_UNIT = 256;
const FINITE_PER_NON_FINITE = 15;

/**
 * Random tensors for a property test with fast-check, with values from -4 to 4.
 *
 * @param shape A shape, or an arbitrary of shapes.
 * @param options The element type, and whether NaN and the infinities occur.
 * @example
 * fc.assert(fc.property(tensors([2, 3]), (x) => relu(x).data.every((value) => value >= 0)));
 */
export function tensors(
  shape: readonly number[] | fc.Arbitrary<number[]>,
  options: TensorArbitraryOptions = {},
): fc.Arbitrary<Tensor> {
  checkOptions(options, ['dtype', 'nonFinite'], 'tensors');
  checkChoice(options.dtype, DTYPES, 'dtype');
  if (!Array.isArray(shape) && shape instanceof fc.Arbitrary) return shape.chain((sizes) => tensors(sizes, options));
  checkShape(shape, 'tensors');
  const { dtype = 'f32', nonFinite } = options;
  // Evenly spread: `fc.float` draws each binade equally often, and so mostly values near zero.
  const steps = dtype === 'i32' ? 1 : STEPS_PER_UNIT;
  const finite = fc.integer({ min: -MAX_MAGNITUDE * steps, max: MAX_MAGNITUDE * steps }).map((value) => value / steps);
  const special = fc.constantFrom(Number.NaN, Infinity, -Infinity);
  const element =
    nonFinite && dtype !== 'i32' ? fc.oneof({ arbitrary: finite, weight: FINITE_PER_NON_FINITE }, special) : finite;
  const length = arrayLength(dtype, elementCount(shape));
  return fc
    .array(element, { minLength: length, maxLength: length })
    .map((values) => tensorOf(dtype, new ARRAYS[dtype](values), [...shape]));
}

/** The options of `networks`. */
export interface NetworkOptions {
  /** 4 by default. */
  maxOperands?: number;
  /** The most that all the sizes may multiply to; 100,000 by default. */
  maxPoints?: number;
  /** `f32` by default. With a complex type, some of the operands are real. */
  dtype?: FloatType | ComplexType;
  /** Groups, and padded, strided, reversed, cyclic and looked-up indices. */
  indexMaps?: boolean;
  /** Functions of the operands, and of the result, maxima among them. */
  elementwise?: boolean;
  /** Open dimensions. */
  open?: boolean;
  /** Params in f16, bf16, i8, i6 and i4. */
  stored?: boolean;
  /** A loss, with its gradients as further outputs. */
  gradients?: boolean;
}

/** Primes, both sides of each edge of a vector, a tile and a block, and nothing at all. The first shrink best. */
const SIZES = [
  1, 2, 3, 4, 5, 2, 3, 4, 6, 7, 8, 9, 11, 12, 13, 15, 16, 17, 23, 24, 25, 31, 32, 33, 0, 65, 130, 257, 1031,
];

const MAX_AXES = 4;
const MAX_INDICES = 6;

const OPTIONS = ['maxOperands', 'maxPoints', 'dtype', 'indexMaps', 'elementwise', 'open', 'stored', 'gradients'];

/**
 * Random specs for a property test with fast-check, each of one network. It may have diagonals, indices that many
 * operands share, scalars, and sizes of 0 and 1.
 *
 * @param options Limits on the size, and more features to include.
 * @example
 * await checkKernel(networks({ indexMaps: true }), { runs: 5 });
 */
export function networks(options: NetworkOptions = {}): fc.Arbitrary<string> {
  checkOptions(options, OPTIONS, 'networks');
  checkCount(options.maxOperands, 1, 'maxOperands');
  checkCount(options.maxPoints, 1, 'maxPoints');
  checkChoice(options.dtype, ['f32', 'f64', 'c64', 'c128'], 'dtype');
  const { maxOperands = 4, maxPoints = 100_000, dtype = 'f32', gradients = false } = options;
  const choice = (isOn: boolean | undefined): fc.Arbitrary<number> => fc.noBias(fc.nat(isOn ? MAX_CHOICE : 0));
  const axis = fc.record({ index: choice(true), other: choice(true), map: choice(options.indexMaps) });
  const operand = fc.record({
    axes: fc.array(axis, { maxLength: MAX_AXES }),
    isParam: fc.boolean(),
    stored: choice(options.stored),
    apply: choice(options.elementwise),
  });
  const size = fc.noBias(fc.nat(SIZES.length - 1)).map((at) => SIZES[at]);
  const sketch: fc.Arbitrary<SpecSketch> = fc.record({
    sizes: fc.array(size, { minLength: 1, maxLength: MAX_INDICES }),
    operands: fc.array(operand, { minLength: 1, maxLength: maxOperands, size: 'max' }),
    result: fc.array(axis, { maxLength: MAX_AXES }),
    open: choice(options.open),
    finish: choice(options.elementwise),
  });
  return sketch.map((drawn) => specOf(drawn, { maxPoints, dtype, gradients }));
}
