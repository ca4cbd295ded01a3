// Each call in the tables is run on every element type. TypeScript then has to agree with what came of it.
import { expect, test } from 'vitest';
import { typeOfTensor } from '../../src/base/tensor.js';
import { Factorized } from '../../src/decompose/index.js';
import * as core from '../../src/index.js';
import * as linalg from '../../src/linalg/index.js';
import { crossEntropy, distillation, squaredError } from '../../src/nn/index.js';
import { Project } from './support.js';

const words = (text: string): string[] => text.trim().split(/\s+/);

const OPERANDS = {
  f32: 'eye(2)',
  f64: "eye(2, { dtype: 'f64' })",
  i32: "eye(2, { dtype: 'i32' })",
  c64: "eye(2, { dtype: 'c64' })",
  c128: "eye(2, { dtype: 'c128' })",
  f16: "toStored(eye(2), 'f16')",
  literal: '({ data: Float64Array.of(1, 0, 0, 1), shape: [2, 2] })',
  one: '1',
  ids: "tensor([0, 1], { dtype: 'i32' })",
};
const TENSORS = words('f32 f64 i32 c64 c128');

const OF_ONE = [
  ...words(`
    neg abs sign sqrt rsqrt square reciprocal signedSqrt floor ceil round roundStraightThrough exp expm1 log log1p sin cos
    tan isNaN tanh erf relu sigmoid silu gelu softplus stopGradient real imag angle all any argmax argmin argsort conj
    cumsum diagonal fft ifft rfft irfft flip hadamard l2Normalize layerNorm logSoftmax logSumExp max min mean norm prod
    rmsNorm softmax sort squeeze sum transpose tril triu variance cholesky pinv singularValues tensor
  `).map((name) => `${name}(A)`),
  'avgPool(reshape(A, [1, 2, 2]), 2)',
  'maxPool(reshape(A, [1, 2, 2]), 1)',
  'broadcastTo(A, [3, 2, 2])',
  "cast(A, 'f64')",
  "cast(A, 'c64')",
  "tensor(A, { dtype: 'i32' })",
  'gather(A, ids)',
  'scatterAdd(A, ids, 2)',
  'takeAlongAxis(A, reshape(ids, [2, 1]))',
  'oneHot(A, 2)',
  "oneHot(A, 2, { dtype: 'i32' })",
  'pad(A, 1)',
  'roll(A, 1)',
  'slice(A, { stop: 1 })',
  'split(A, 2)[0]',
  'tile(A, [2, 1])',
  'pow(A, 1)',
  'sum(A, { axis: [] })',
  'rfft(A, { complex: true })',
  'topk(A, 1).values',
  'topk(A, 1).indices',
  'svd(A).u',
  'svd(A).s',
  'svd(A).vt',
  'qr(A).q',
  'qr(A).r',
  'eigh(A).values',
  'eigh(A).vectors',
  'toSparse(A).values',
  'crossEntropy(A, ids)',
  'grad((x) => sum(abs(mul(x, f64))), A)',
  'vjp((x) => mul(real(x), f64), A, f64)',
  "bestAssignment('ij->', A).value",
  "bestAssignment('ij->', A).positions.i",
  "einsum('ij->ji', A, { rescale: true })",
];

const OF_TWO = [
  ...words(`
    add sub mul div mod pow atan2 complex maximum minimum equal notEqual less lessEqual greater greaterEqual matmul
    tensordot kron outer khatriRao crossEntropy squaredError distillation solve lstsq choleskySolve solveTriangular
  `).map((name) => `${name}(A, B)`),
  "einsum('ij,jk->ik', A, B)",
  "einsum('ij,jk->ik', A, B, { semiring: 'max-plus' })",
  "einsum('ij,jk->ik', A, B, { memoryLimit: 1e6 })",
  "complexEinsum('i,i->', A, B)",
  'clamp(A, B, 1)',
  'concat([A, B])',
  'stack([A, B])',
  'where(f64, A, B)',
  'where(A, B, B)',
  'modeProduct(A, B, 0)',
  'conv(reshape(A, [1, 2, 2]), reshape(B, [1, 2, 2]))',
  'convTranspose(reshape(A, [1, 2, 2]), reshape(B, [1, 2, 2]))',
  'ttChain([reshape(A, [1, 2, 2]), reshape(B, [2, 2, 1])])',
  'ttMatrixChain([reshape(A, [1, 1, 2, 2]), reshape(B, [2, 2, 1, 1])])',
  'sparseMatmul(A, toSparse(B))',
  "plan('ij,jk->ik', [[2, 2], [2, 2]]).runSync([A, B])",
];

/** What these give depends on more than the operands' types, so theirs need only be true, and not exact. */
const INEXACT = [
  "einsum('ij->ji', A)",
  "einsum('ij->i', A)",
  'kron(A)',
  "einsum('ij,jk->ik', ...[A, B].slice())",
  "einsum('ij->ji', A, ...[B].slice(1))",
  'concat([A, B].slice(0, 1))',
  'stack([reshape(slice(A, { stop: [1, 1] }), []), 1])',
  "matmul(A, new Factorized('ij,jk->ik', [B, B]))",
  "new Factorized('ij,jk->ik', [A, B]).toTensor()",
  'grad(([x, y]) => sum(abs(mul(x, y))), [A, B])[0]',
  'add([A, B][0], [A, B][1])',
  'add([A, B][0], f32)',
  'where(f32, [A, B][0], i32)',
];

const PAIRS = words(`
  f32,f32 f32,f64 f32,i32 i32,f32 i32,i32 i32,one one,i32 one,one f64,one one,c64 c64,c64 c64,f64 c64,i32 f16,i32
  f32,c128 literal,f32 c128,one
`).map((pair) => pair.split(','));

const SCOPE = { ...core, ...linalg, crossEntropy, distillation, squaredError, Factorized };
const DECLARATIONS = Object.entries(OPERANDS).map(([name, source]) => `const ${name} = ${source};`);

/** The element type of a call's result, or nothing if the op refuses these operands. */
function run(call: string): core.DType | undefined {
  const body = `${DECLARATIONS.join('')} return ${call};`;
  try {
    return typeOfTensor(new Function(...Object.keys(SCOPE), body)(...Object.values(SCOPE)));
  } catch (error) {
    if (error instanceof core.EinloomError) return undefined;
    throw new Error(`${call} failed.`, { cause: error });
  }
}

const PRELUDE = `
import { ${Object.keys(core)}, type DType, type Tensor, type TensorOf } from 'einloom';
import { ${Object.keys(linalg)} } from 'einloom/linalg';
import { crossEntropy, distillation, squaredError } from 'einloom/nn';
import { Factorized } from 'einloom/decompose';
${DECLARATIONS.join('\n')}
type Plain<T> = Pick<T, Extract<keyof T, 'data' | 'shape' | 'dtype'>>;
declare const isTrue: <D extends DType>(dtype: D) => <T>(value: T, ...fails: TensorOf<D> extends Plain<T> ? [] : [never]) => void;
declare const isExact: <D extends DType>(dtype: D) => <T extends TensorOf<D>>(value: T, ...fails: TensorOf<D> extends Plain<T> ? [] : [never]) => void;
`;

const filled = (template: string, [a, b]: readonly string[]): string =>
  template.replace(/\bA\b/g, a).replace(/\bB\b/g, b);

/** The checks of a call: as it is, and with each operand's type widened to any `Tensor`. */
function checksOf(template: string, operands: readonly string[], check: string): string[] {
  const call = filled(template, operands);
  const dtype = run(call);
  if (!dtype) return [];
  const widened = operands.flatMap((name, at) =>
    TENSORS.includes(name) ? filled(template, operands.with(at, `(${name} as Tensor)`)) : [],
  );
  return [`${check}('${dtype}')(${call});`, ...widened.map((each) => `isTrue('${dtype}')(${each});`)];
}

test.each([
  ['one operand', OF_ONE, [...TENSORS, 'f16', 'literal', 'one'].map((name) => [name]), 'isExact'],
  ['two operands', OF_TWO, PAIRS, 'isExact'],
  ['operands that do not settle it', INEXACT, PAIRS, 'isTrue'],
])('TypeScript knows the element type of each op on %s', (_, templates, choices, check) => {
  const checks = templates.map((template) => choices.flatMap((operands) => checksOf(template, operands, check)));
  expect(templates.filter((_, at) => checks[at].length === 0)).toEqual([]);
  new Project({ 'main.ts': PRELUDE + checks.flat().join('\n') }).compile({ noEmit: true, skipLibCheck: true });
});

test('the tables leave out no op', () => {
  const untyped = words('autotune compile customGradient dim format iota jvp scan toArray vmap EinloomError');
  const makers = words('arange eye full ones randomNormal randomUniform toStored zeros');
  const named = new Set([...untyped, ...makers, ...[...OF_ONE, ...OF_TWO].join().split(/\W/)]);
  expect(Object.keys({ ...core, ...linalg }).filter((name) => !named.has(name))).toEqual([]);
});
