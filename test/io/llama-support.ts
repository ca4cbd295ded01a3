/** Made-up checkpoints in Hugging Face's layout, and their forward pass in plain loops over the file's own arrays. */
import { writeSafetensors } from '../../src/io/index.js';
import { noise } from '../support/tensors.js';

export const CONFIG = {
  architectures: ['LlamaForCausalLM'],
  model_type: 'llama',
  hidden_act: 'silu',
  vocab_size: 11,
  hidden_size: 16,
  intermediate_size: 40,
  num_hidden_layers: 2,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  rms_norm_eps: 0.01,
  rope_theta: 50,
  rope_scaling: null,
  tie_word_embeddings: false,
};

/** `biased` matches the layers that have a bias. */
export function madeUpTensors({ depth = 4, biased = /^$/, hasHeadNorms = false, isTied = false } = {}) {
  const shapes: Record<string, number[]> = { 'model.embed_tokens.weight': [11, 16], 'model.norm.weight': [16] };
  if (!isTied) shapes['lm_head.weight'] = [11, 16];
  const block = {
    input_layernorm: [16],
    post_attention_layernorm: [16],
    'self_attn.q_proj': [4 * depth, 16],
    'self_attn.k_proj': [2 * depth, 16],
    'self_attn.v_proj': [2 * depth, 16],
    'self_attn.o_proj': [16, 4 * depth],
    'mlp.gate_proj': [40, 16],
    'mlp.up_proj': [40, 16],
    'mlp.down_proj': [16, 40],
    ...(hasHeadNorms && { 'self_attn.q_norm': [depth], 'self_attn.k_norm': [depth] }),
  };
  for (const at of [0, 1]) {
    for (const [name, shape] of Object.entries(block)) {
      shapes[`model.layers.${at}.${name}.weight`] = shape;
      if (biased.test(name)) shapes[`model.layers.${at}.${name}.bias`] = [shape[0]];
    }
  }
  const draw = (shape, seed) => ({ shape, data: noise(shape, seed).data.map((x) => (shape[1] ? 0.4 * x : 1 + x / 3)) });
  return Object.fromEntries(Object.entries(shapes).map(([name, shape], at) => [name, draw(shape, at + 1)]));
}

export const FILE = writeSafetensors(madeUpTensors());

const dot = (a, b): number => a.reduce((total, value, at) => total + value * b[at], 0);
const pieces = (list, size) =>
  Array.from({ length: list.length / size }, (_, at) => list.slice(at * size, (at + 1) * size));

/** One sequence's logits. There is a frequency for each pair of a head's features, and a window for each block. */
export function plainLogits(tensors, tokens: number[], frequencies: number[], windows = [Infinity, Infinity]) {
  const values = (name: string) => tensors[name] && Array.from<number>(tensors[name].data);
  const linear = (name, x) =>
    pieces(values(`${name}.weight`), x.length).map((row, at) => dot(row, x) + (values(`${name}.bias`)?.[at] ?? 0));
  const norm = (name, x) => {
    const scale = values(`${name}.weight`);
    return scale
      ? x.map((value, at) => (scale[at] * value) / Math.sqrt(dot(x, x) / x.length + CONFIG.rms_norm_eps))
      : x;
  };
  const half = frequencies.length;
  const turned = (head, position) =>
    head.map((value, at) => {
      const angle = position * frequencies[at % half];
      return value * Math.cos(angle) + (at < half ? -head[at + half] : head[at - half]) * Math.sin(angle);
    });
  const plus = (a, b) => a.map((value, at) => value + b[at]);

  let states = tokens.map((token) => pieces(values('model.embed_tokens.weight'), 16)[token]);
  for (const [block, window] of windows.entries()) {
    const at = `model.layers.${block}`;
    const heads = (kind) =>
      states.map((x, position) =>
        pieces(linear(`${at}.self_attn.${kind}_proj`, norm(`${at}.input_layernorm`, x)), 2 * half).map((head) =>
          kind === 'v' ? head : turned(norm(`${at}.self_attn.${kind}_norm`, head), position),
        ),
      );
    const [queries, keys, memories] = ['q', 'k', 'v'].map(heads);
    states = states.map((x, position) => {
      const seen = [...tokens.keys()].filter((other) => other <= position && other > position - window);
      const mixed = queries[position].flatMap((query, head) => {
        const scores = seen.map((other) => Math.exp(dot(query, keys[other][head >> 1]) / Math.sqrt(2 * half)));
        const total = scores.reduce((a, b) => a + b);
        return query.map(
          (_, k) =>
            dot(
              scores,
              seen.map((other) => memories[other][head >> 1][k]),
            ) / total,
        );
      });
      const middle = plus(x, linear(`${at}.self_attn.o_proj`, mixed));
      const normal = norm(`${at}.post_attention_layernorm`, middle);
      const up = linear(`${at}.mlp.up_proj`, normal);
      const gated = linear(`${at}.mlp.gate_proj`, normal).map((gate, k) => (up[k] * gate) / (1 + Math.exp(-gate)));
      return plus(middle, linear(`${at}.mlp.down_proj`, gated));
    });
  }
  const head = tensors['lm_head.weight'] ? 'lm_head' : 'model.embed_tokens';
  const logits = states.flatMap((x) => linear(head, norm('model.norm', x)));
  return { data: Float32Array.from(logits), shape: [1, tokens.length, 11] };
}
