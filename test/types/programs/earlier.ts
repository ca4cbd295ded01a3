// Ways of using the types that the first release allowed, and that have to keep compiling.
import {
  abs,
  add,
  argmax,
  cast,
  compile,
  concat,
  einsum,
  gather,
  grad,
  type Kernel,
  less,
  max,
  mul,
  plan,
  type Result,
  randomNormal,
  relu,
  reshape,
  softmax,
  sum,
  type Tensor,
  type Traced,
  tanh,
  tensor,
  toArray,
  type Value,
  where,
  zeros,
} from 'einloom';
import { Factorized } from 'einloom/decompose';
import { qr, type Svd, solve, svd } from 'einloom/linalg';

const x = randomNormal([2, 2]);
const wide = zeros([2, 2], { dtype: 'f64' });
const ids = tensor([0, 1], { dtype: 'i32' });
declare const unknown: Tensor;
declare const many: Tensor[];

// A variable that starts from a tensor of any type can hold any other.
export let fromUnknown = relu(unknown);
fromUnknown = wide;
fromUnknown = argmax(x);
export let annotated: Tensor = relu(x);
annotated = add(annotated, wide);
export let alsoAnnotated: Result<typeof x> = relu(x);
alsoAnnotated = wide;
export let factors: Svd = svd(x);
factors = svd(wide);

// Loops keep their type.
export let weights = mul(x, 0.1);
weights = add(
  weights,
  mul(
    grad((w) => sum(mul(w, x)), weights),
    -0.1,
  ),
);
weights = softmax(einsum('ij,jk->ik', qr(weights).q, solve(x, weights)));
weights = plan('ij,jk->ik', [x.shape, x.shape]).runSync([weights, x]);
weights = where(less(weights, 0), 0, weights);
export const total = many.reduce((a, b) => add(a, b), relu(x));
export const spread: Tensor = einsum('ij,jk->ik', ...many);

// Ops as values.
export const activation: (x: Tensor) => Tensor = relu;
export const traced: (x: Traced) => Traced = tanh;
export const generic: <T extends Value>(x: T) => Result<T> = argmax;
export const combine: (a: Tensor, b: Tensor) => Tensor = add;
export const mapped: Tensor[] = [x, wide].map(relu);
export const each: Tensor[] = [relu, abs, tanh].map((op) => op(x));
export const reduced: Tensor[] = [sum, max, argmax].map((op) => op(x, { axis: 0 }));
export const byName: Record<string, typeof relu> = { relu, tanh };
export let chosen = add;
chosen = less;
chosen = mul;
export const returned: ReturnType<typeof svd>['u'] = unknown;

// Explicit type arguments.
export const explicit: Tensor[] = [
  relu<Tensor>(x),
  add<Tensor, number>(x, 1),
  cast<Tensor>(x, 'f64'),
  concat<Tensor[]>([x, x]),
  einsum<[Tensor, Tensor]>('ij,jk->ik', x, wide),
];

// Generic functions over ops.
export const rectify = <T extends Value>(value: T): Result<T> => relu(value);
export const flatten = <T extends Value>(value: T): Result<T> => reshape(value, [-1]);
export const classify = <T extends Value>(value: T): Result<T> => argmax(value);
export const widen = <T extends Value>(value: T): Result<T> => cast(value, 'f64');
export const join = <T extends Value[]>(...parts: T): Result<T[number]> => concat(parts);
export const pick = <A extends Value, B extends Value>(a: A, b: B): Result<A | B> => gather(a, b);
export const double = <T extends Tensor | Traced>(value: T): T => add(value, value) as T;
export const twice = <T extends Tensor | Traced>(value: T): T => relu(add(value, 1)) as T;
export const nested = <T extends Value>(value: T) => sum(mul(relu(value), 2));
export const fromNested: Tensor = nested(x);
export const dataOf = <Data extends Float32Array | Float64Array>(value: Tensor<Data>): Data => value.data;
export const rectified = <Data extends Float32Array | Float64Array>(value: Tensor<Data>): Tensor => relu(value);
export const lengthOf = <T extends Tensor>(value: T): number => (relu(value) as Tensor).data.length;

export function overAnyArray<Data extends Float32Array | Float64Array>(value: Tensor<Data>): Tensor<Data> {
  let hidden = relu(mul(value, svd(value).u));
  hidden = add(hidden, sum(einsum('ij->i', value)).data.length);
  toArray(new Factorized('ij->ij', [value]).toTensor());
  return tanh(hidden) as Tensor<Data>;
}

export const largest = <T extends Tensor>(value: T): [Tensor, unknown] => [qr(value).q, svd(value).s.data[0]];

// Shapes and values.
export const shape: number[] = relu(x).shape;
export const data = gather(x, ids).data as Float32Array;
export const scalar = toArray(sum(x)) as number;
export const rows = toArray(x) as number[][];
export const again: Tensor = tensor(toArray(x));
const values = toArray(x);
export const count: number = typeof values === 'number' ? values : values.length;
export const whole: Tensor = new Factorized('ij,jk->ik', [x, wide]).toTensor();

export const kernel: Kernel<'x', 'y', never, never> = await compile(({ x }) => ({ y: add(relu(x), mul(wide, 2)) }), {
  inputs: { x: [2, 2] },
});
export const logged: Kernel<'x', 'y', never, never> = { ...kernel, runSync: (inputs) => kernel.runSync(inputs) };
