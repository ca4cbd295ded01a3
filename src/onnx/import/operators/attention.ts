/** The fused operators of transformers, from operator set 23. */
import { formatShape, minus, quotient, type Size, sameSize } from '../../../ir/size.js';
import { checkRank, whole } from '../../../ops/arguments.js';
import { add, cast, div, less, lessEqual, mul, sub, tanh, where } from '../../../ops/elementwise.js';
import { concat, stack } from '../../../ops/join.js';
import { gather } from '../../../ops/lookup.js';
import { softmax } from '../../../ops/normalize.js';
import { matmul } from '../../../ops/products.js';
import { iota, transpose } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { type Call, check, fixed } from '../call.js';
import {
  type AttributeValues,
  FLOAT,
  flag,
  float,
  IGNORED,
  INT,
  int,
  intAmong,
  type OperatorTable,
  operator,
} from '../operator.js';
import { along, surelyAtMost } from './slices.js';

const ATTENDING = {
  is_causal: flag(0),
  q_num_heads: INT,
  kv_num_heads: INT,
  scale: FLOAT,
  softcap: float(0),
  qk_matmul_output_mode: intAmong(0, 1, 2, 3),
  softmax_precision: IGNORED,
  left_window_size: int(-1),
  right_window_size: int(-1),
};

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

/** Whether each query may see each key, by their positions. It is a list of conditions, of which all must hold. */
function sightOf(call: Call, scores: Traced, past: Size, settings: AttributeValues<typeof ATTENDING>): Traced[] {
  const [batch, , queries, keys] = scores.shape;
  const lengths = call.has(6) ? reshape(cast(call.input(6), 'f32'), [batch, 1, 1, 1]) : undefined;
  // The queries are the last of the keys that count.
  const first = lengths ? sub(lengths, call.real(queries)) : call.real(past);
  const ahead = sub(iota(keys), add(reshape(iota(queries), [queries, 1]), first));
  const right = settings.is_causal ? 0 : settings.right_window_size;
  return [
    ...(lengths ? [less(iota(keys), lengths)] : []),
    ...(right >= 0 ? [lessEqual(ahead, right)] : []),
    ...(settings.left_window_size >= 0 ? [lessEqual(-settings.left_window_size, ahead)] : []),
  ];
}

/** From operator set 24, a mask that is shorter than the keys hides the rest of them. */
function masked(call: Call, scores: Traced): Traced {
  const given = call.optional(3);
  if (!given) return scores;
  const keys = scores.shape[3];
  const length = given.shape.at(-1) ?? keys;
  const isShort = call.opset > 23 && !sameSize(length, keys) && surelyAtMost(length, keys);
  const mask = isShort ? along(given, given.shape.length - 1, { size: keys, start: 0 }) : given;
  if (call.type(3) === 'bool') return where(mask, scores, -Infinity);
  return isShort ? where(less(iota(keys), call.real(length)), add(scores, mask), -Infinity) : add(scores, mask);
}

const Attention = operator(
  ATTENDING,
  (call, settings) => {
    const { q_num_heads, kv_num_heads, scale, softcap } = settings;
    const [q, ...fresh] = [q_num_heads, kv_num_heads, kv_num_heads].map((heads, at) =>
      inHeads(call, call.input(at), heads),
    );
    const [k, v] = fresh.map((own, at) => (call.has(4 + at) ? concat([call.input(4 + at), own], { axis: 2 }) : own));
    const raw = mul(byGroups(q, transpose(k, [0, 1, 3, 2])), scale ?? fixed(q.shape[3], "a head's size") ** -0.5);
    const capped = softcap > 0 ? mul(tanh(div(raw, softcap)), softcap) : raw;
    const sight = sightOf(call, capped, minus(k.shape[2], fresh[0].shape[2]), settings);
    const scores = sight.reduce((sofar, isSeen) => where(isSeen, sofar, -Infinity), masked(call, capped));
    const mayBeBlind = call.has(3) || call.has(6) || settings.left_window_size >= 0;
    const weights = softmax(scores, { zeroIfMasked: mayBeBlind });
    return [
      likeInput(call, byGroups(weights, v)),
      k,
      v,
      [raw, capped, scores, weights][settings.qk_matmul_output_mode],
    ];
  },
  4,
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
