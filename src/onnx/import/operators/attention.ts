/** The fused operators of transformers, from operator set 23. */
import { formatShape, minus, quotient, type Size } from '../../../ir/size.js';
import { checkRank, whole } from '../../../ops/arguments.js';
import { add, cast, div, lessEqual, mul, sub, tanh, where } from '../../../ops/elementwise.js';
import { concat, stack } from '../../../ops/join.js';
import { gather } from '../../../ops/lookup.js';
import { softmax } from '../../../ops/normalize.js';
import { matmul } from '../../../ops/products.js';
import { iota, transpose } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { type Call, check, fixed, unsupported } from '../call.js';
import { FLOAT, flag, float, IGNORED, INT, int, intAmong, type OperatorTable, operator } from '../operator.js';
import { along } from './slices.js';

/** An input as `[batch, heads, positions, features]`. With three axes, its heads are side by side in the last. */
function inHeads({ node: { opType } }: Call, x: Traced, heads: number | undefined): Traced {
  checkRank(opType, 'an input', x.node, 3, 4);
  if (x.shape.length === 4) return x;
  return transpose(
    reshape(x, [...x.shape.slice(0, 2), whole(opType, 'the number of heads', heads, 1), -1]),
    [0, 2, 1, 3],
  );
}

const likeInput = ({ x }: Call, y: Traced): Traced =>
  x.shape.length === 4 ? y : reshape(transpose(y, [0, 2, 1, 3]), [y.shape[0], y.shape[2], -1]);

/** The product in which each head of `b` serves a run of the heads of `a`. */
function byGroups(a: Traced, b: Traced): Traced {
  const run = quotient(a.shape[1], b.shape[1]);
  check(
    run !== undefined,
    `The heads of ${formatShape(a.shape)} do not divide among those of ${formatShape(b.shape)}.`,
  );
  const product = matmul(reshape(a, a.shape.toSpliced(1, 1, b.shape[1], run)), reshape(b, b.shape.toSpliced(2, 0, 1)));
  return reshape(product, product.shape.toSpliced(1, 2, a.shape[1]));
}

/** `past` keys come before the first query. */
function masked(call: Call, scores: Traced, isCausal: number, past: Size): Traced {
  const [queries, keys] = scores.shape.slice(2);
  const mask = call.optional(3);
  let result = scores;
  if (mask) {
    if (call.opset > 23 && mask.shape.at(-1) === 1 && keys !== 1) unsupported('A mask that is shorter than the keys');
    result = call.type(3) === 'bool' ? where(mask, scores, -Infinity) : add(scores, mask);
  }
  if (!isCausal) return result;
  const last = add(reshape(iota(queries), [queries, 1]), call.real(past));
  return where(lessEqual(iota(keys), last), result, -Infinity);
}

const Attention = operator(
  {
    is_causal: flag(0),
    q_num_heads: INT,
    kv_num_heads: INT,
    scale: FLOAT,
    softcap: float(0),
    qk_matmul_output_mode: IGNORED,
    softmax_precision: IGNORED,
    left_window_size: intAmong(-1),
    right_window_size: intAmong(-1),
  },
  (call, { is_causal, q_num_heads, kv_num_heads, scale, softcap }) => {
    if (call.has(6)) unsupported('The input nonpad_kv_seqlen');
    const [q, ...fresh] = [q_num_heads, kv_num_heads, kv_num_heads].map((heads, at) =>
      inHeads(call, call.input(at), heads),
    );
    const [k, v] = fresh.map((own, at) => (call.has(4 + at) ? concat([call.input(4 + at), own], { axis: 2 }) : own));
    const raw = mul(byGroups(q, transpose(k, [0, 1, 3, 2])), scale ?? fixed(q.shape[3], "a head's size") ** -0.5);
    const capped = softcap > 0 ? mul(tanh(div(raw, softcap)), softcap) : raw;
    const scores = masked(call, capped, is_causal, minus(k.shape[2], fresh[0].shape[2]));
    return [likeInput(call, byGroups(softmax(scores, { zeroIfMasked: call.has(3) }), v)), k, v];
  },
  3,
);

const RotaryEmbedding = operator(
  { interleaved: flag(0), num_heads: INT, rotary_embedding_dim: int(0) },
  (call, { interleaved, num_heads, rotary_embedding_dim }) => {
    const x = inHeads(call, call.x, num_heads);
    const features = fixed(x.shape[3], "a head's size");
    const half = (rotary_embedding_dim || features) / 2;
    check(
      Number.isInteger(half) && half > 0 && 2 * half <= features,
      `It cannot turn ${2 * half} of ${features} features.`,
    );
    const [cos, sin] = [1, 2].map((at) => {
      const table = call.has(3) ? gather(call.input(at), cast(call.input(3), 'i32')) : call.input(at);
      checkRank('RotaryEmbedding', 'a table', table.node, 3);
      return reshape(table, [table.shape[0], 1, x.shape[2], half]);
    });
    const [a, b] = [0, interleaved ? 1 : half].map((start) =>
      along(x, 3, { size: half, start, step: interleaved ? 2 : 1 }),
    );
    const pairs = stack([sub(mul(a, cos), mul(b, sin)), add(mul(a, sin), mul(b, cos))], { axis: interleaved ? 4 : 3 });
    const turned = reshape(pairs, x.shape.with(3, 2 * half));
    const rest = along(x, 3, { size: features - 2 * half, start: 2 * half });
    return likeInput(call, features > 2 * half ? concat([turned, rest], { axis: 3 }) : turned);
  },
);

export const ATTENTION: OperatorTable = { Attention, RotaryEmbedding };
