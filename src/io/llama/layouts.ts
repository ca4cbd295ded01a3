/** The two ways in which Llama checkpoints name their tensors. Each goes with its own order of rotary features. */
import type { LlamaArchitecture } from '../../nn/llama.js';
import { fileError, listed } from '../bytes.js';

export interface Layout extends Pick<LlamaArchitecture, 'names' | 'pairs'> {
  /** Where its settings may be, in the order to try. */
  readonly configFiles: readonly string[];
}

const huggingFace = (prefix: string): Layout => ({
  names: {
    embedding: `${prefix}embed_tokens`,
    norm: `${prefix}norm`,
    head: 'lm_head',
    blocks: `${prefix}layers`,
    attentionNorm: 'input_layernorm',
    attention: 'self_attn',
    projections: ['q_proj', 'k_proj', 'v_proj', 'o_proj'],
    feedForwardNorm: 'post_attention_layernorm',
    feedForward: ['mlp.gate_proj', 'mlp.up_proj', 'mlp.down_proj'],
  },
  pairs: 'halves',
  configFiles: ['config.json'],
});

/** Meta's, which Mistral's own releases and llama2.c also have. */
const ORIGINAL: Layout = {
  names: {
    embedding: 'tok_embeddings',
    norm: 'norm',
    head: 'output',
    blocks: 'layers',
    attentionNorm: 'attention_norm',
    attention: 'attention',
    projections: ['wq', 'wk', 'wv', 'wo'],
    feedForwardNorm: 'ffn_norm',
    feedForward: ['feed_forward.w1', 'feed_forward.w3', 'feed_forward.w2'],
  },
  pairs: 'neighbors',
  configFiles: ['params.json', 'config.json'],
};

/** A model that was saved without its output layer has no prefix. */
const LAYOUTS = [huggingFace('model.'), huggingFace(''), ORIGINAL];

const markOf = ({ names }: Layout): string => `${names.blocks}.0.${names.attentionNorm}.weight`;

export function layoutOf(tensors: readonly string[], name?: string): Layout {
  const layout = LAYOUTS.find((candidate) => tensors.includes(markOf(candidate)));
  if (layout) return layout;
  const marks = `none of ${listed(LAYOUTS.map(markOf))}`;
  throw fileError(name, `is not a Llama checkpoint: it has ${marks}. Its tensors are ${listed(tensors)}`);
}
