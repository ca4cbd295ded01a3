import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { quantize } from '../../src/decompose/index.js';
import { concat, zeros } from '../../src/index.js';
import { readLlama, readModel, readSafetensors, writeModel, writeSafetensors } from '../../src/io/index.js';
import { fitCrossLayerTucker, predict, restructure, sparseTtWeight, teraWeight } from '../../src/nn/index.js';
import { Folder } from '../cli/support.js';
import { expectClose, expectRefusal } from '../support/tensors.js';
import { CONFIG, FILE, madeUpTensors, plainLogits } from './llama-support.js';

const TOKENS = [3, 10, 0, 7, 7, 1];
const FREQUENCIES = [1, 50 ** -0.5];
const TENSORS = madeUpTensors();
const EXPECTED = plainLogits(TENSORS, TOKENS, FREQUENCIES);

const batchOf = (...rows: number[][]) => ({ data: Int32Array.from(rows.flat()), shape: [rows.length, rows[0].length] });
const read = (tensors, changes = {}, options = {}) =>
  readLlama(writeSafetensors(tensors), { config: { ...CONFIG, ...changes }, ...options });
const logitsOf = async (model) => (await predict(model, { tokens: batchOf(TOKENS) }, { backend: 'reference' })).logits;
const expectLogits = async (model, expected) => expectClose(await logitsOf(await model), expected, 1e-4);
const mapped = (tensors, change) => Object.fromEntries(Object.entries(tensors).map(([name, x]) => change(name, x)));

describe('readLlama', () => {
  it('gives one kernel for any batch and length, with the names of the checkpoint, and can be saved', async () => {
    const model = await read(TENSORS);
    expect(Object.keys(model.parameters).sort()).toEqual(Object.keys(TENSORS).sort());
    const kernel = await model.compile();
    expectClose(kernel.runSync({ tokens: batchOf(TOKENS) }).logits, EXPECTED, 1e-4);
    const rows = [[4], [9], [2]];
    const expected = concat(rows.map((row) => plainLogits(TENSORS, row, FREQUENCIES)));
    expectClose(kernel.runSync({ tokens: batchOf(...rows) }).logits, expected, 1e-4);
    await expectLogits(readModel(writeModel(model)), EXPECTED);
  });

  const llama3 = { factor: 8, low_freq_factor: 1, high_freq_factor: 4, original_max_position_embeddings: 32 };
  // The wavelengths are 6.3, 23.1 and 85.3: below 32 / 4, between that and 32, and above.
  const blend = (32 / (2 * Math.PI * 50 ** (1 / 3)) - 1) / 3;
  const scaled = [1, 50 ** (-1 / 3) * ((1 - blend) / 8 + blend), 50 ** (-2 / 3) / 8];
  const qwen2 = { model_type: 'qwen2', architectures: ['Qwen2ForCausalLM'], sliding_window: 2, max_window_layers: 1 };
  const mistral = { model_type: 'mistral', architectures: null };
  const biased = /[qkv]_proj/;

  it.each([
    ['a tied output layer', { tie_word_embeddings: true }, { isTied: true }, FREQUENCIES],
    ['all biases', { attention_bias: true, mlp_bias: true }, { biased: /proj/ }, FREQUENCIES],
    ['linear scaling', { rope_scaling: { type: 'linear', factor: 4 } }, {}, FREQUENCIES.map((each) => each / 4)],
    ['llama3 scaling', { head_dim: 6, rope_scaling: { rope_type: 'llama3', ...llama3 } }, { depth: 6 }, scaled],
    ['rope_parameters', { rope_theta: null, rope_parameters: { rope_type: 'default', rope_theta: 4 } }, {}, [1, 0.5]],
    ['the usual base', { rope_theta: undefined }, {}, [1, 0.01]],
    ["Mistral's window", { ...mistral, sliding_window: 3 }, {}, FREQUENCIES, [3, 3]],
    ['Qwen2, whose window is off', qwen2, { biased }, FREQUENCIES],
    ["Qwen2's window", { ...qwen2, use_sliding_window: true }, { biased }, FREQUENCIES, [Infinity, 2]],
    [
      'layer_types',
      { ...qwen2, use_sliding_window: true, layer_types: ['sliding_attention', 'full_attention'] },
      { biased },
      FREQUENCIES,
      [2, Infinity],
    ],
    ['Qwen3', { model_type: 'qwen3', architectures: [], head_dim: 4 }, { hasHeadNorms: true }, FREQUENCIES],
  ])('follows %s', async (_, changes, kind, frequencies, windows = undefined) => {
    const tensors = madeUpTensors(kind);
    await expectLogits(read(tensors, changes), plainLogits(tensors, TOKENS, frequencies, windows));
  });

  it("reads Meta's names, in which neighboring features turn together", async () => {
    const names = {
      'model.': '',
      embed_tokens: 'tok_embeddings',
      lm_head: 'output',
      input_layernorm: 'attention_norm',
      post_attention_layernorm: 'ffn_norm',
      'mlp.gate_proj': 'feed_forward.w1',
      'mlp.down_proj': 'feed_forward.w2',
      'mlp.up_proj': 'feed_forward.w3',
    };
    const tensors = mapped(TENSORS, (name, { data, shape }) => {
      const renamed = Object.entries(names).reduce((text, [from, to]) => text.replace(from, to), name);
      const source = (at) => (/[qk]_proj/.test(name) ? at + 16 * [0, 1, -1, 0][(at >> 4) % 4] : at);
      return [
        renamed.replace(/self_attn\.(.)_proj/, 'attention.w$1'),
        { shape, data: data.map((_, at) => data[source(at)]) },
      ];
    });
    const params = { dim: 16, n_layers: 2, n_heads: 4, n_kv_heads: 2, norm_eps: 0.01, rope_theta: 50, vocab_size: -1 };
    const folder = new Folder({
      'consolidated.safetensors': writeSafetensors(tensors),
      'params.json': JSON.stringify(params),
    });
    await expectLogits(readLlama(folder.path), EXPECTED);
  });

  it('reads a folder of shards, keeps bf16 small, and reports its progress', async () => {
    const halved = mapped(TENSORS, (name, { data, shape }) => [
      name,
      { dtype: 'bf16', shape, data: new Uint16Array(data.buffer).filter((_, at) => at % 2 === 1) },
    ]);
    const shardOf = (name: string) => (name.includes('.1.') ? 'b.safetensors' : 'a.safetensors');
    const shard = (file) =>
      writeSafetensors(new Map(Object.entries(halved).filter(([name]) => shardOf(name) === file)));
    const folder = new Folder({
      'a.safetensors': shard('a.safetensors'),
      'b.safetensors': shard('b.safetensors'),
      'model.safetensors.index.json': JSON.stringify({ weight_map: mapped(halved, (name) => [name, shardOf(name)]) }),
      'config.json': `\ufeff${JSON.stringify(CONFIG)}`,
    });
    const seen: number[] = [];
    const model = await readLlama(folder.path, { onProgress: ({ done, total }) => seen.push(done / total) });
    expect(seen.at(-1)).toBe(1);
    const rounded = Object.fromEntries(readSafetensors(writeSafetensors(halved)).tensors);
    await expectLogits(model, plainLogits(rounded, TOKENS, FREQUENCIES));
    expect(model.parameters['lm_head.weight'].data).toBeInstanceOf(Uint16Array);
    const floats = await readLlama(join(folder.path, 'model.safetensors.index.json'), { keepStored: false });
    expect(floats.frozen).toEqual([]);
    await expect(readLlama(folder.path, { signal: AbortSignal.abort('stop') })).rejects.toBe('stop');
  });

  it('takes a tied matrix under either name or both, and skips stored frequencies', async () => {
    const { 'model.embed_tokens.weight': table, ...rest } = madeUpTensors({ isTied: true });
    const heads = { ...rest, 'lm_head.weight': table, 'model.layers.0.self_attn.rotary_emb.inv_freq': zeros([2]) };
    for (const tensors of [heads, { ...heads, 'model.embed_tokens.weight': table }]) {
      const { parameters } = await read(tensors, { tie_word_embeddings: true });
      expect(parameters['model.embed_tokens.weight']).toEqual(table);
      expect(Object.keys(parameters)).toHaveLength(Object.keys(rest).length + 1);
    }
  });

  it('takes the structured families as it is', async () => {
    const model = await read(TENSORS);
    const layers = ['q_proj', 'o_proj'].map((name) => `model.layers.0.self_attn.${name}`);
    const shared = await restructure(model, await fitCrossLayerTucker(model, { rank: 16, blockSize: 16, layers }));
    const sparse = await restructure(shared, { lm_head: sparseTtWeight({ rank: 1, density: 1, split: 1 }) });
    await expectLogits(restructure(sparse, { [layers[0]]: teraWeight() }), EXPECTED);
  });

  it.each([
    [{ model_type: 'gemma' }, 'unsupported', /"model_type": "gemma".*'llama', 'mistral'/],
    [{ model_type: null, architectures: ['MiniCPMForCausalLM'] }, 'unsupported', /MiniCPM/],
    [{ hidden_act: 'gelu' }, 'unsupported', /"hidden_act": "gelu"/],
    [{ quantization_config: { bits: 4 } }, 'unsupported', /quantized from/],
    [{ rope_scaling: { rope_type: 'yarn', factor: 4 } }, 'unsupported', /"rope_scaling.rope_type": "yarn"/],
    [{ rope_scaling: { factor: 4 } }, 'file', /no 'rope_scaling.rope_type'/],
    [{ rope_scaling: { rope_type: 'llama3', factor: 8 } }, 'file', /no 'rope_scaling.low_freq_factor'/],
    [{ partial_rotary_factor: 0.5 }, 'unsupported', /partial_rotary_factor/],
    [{ use_scaled_rope: true }, 'unsupported', /rope_scaling/],
    [{ num_attention_heads: undefined }, 'file', /no 'num_attention_heads' or 'n_heads'/],
    [{ hidden_size: '16' }, 'file', /"hidden_size": "16", which must be a whole number/],
    [{ num_key_value_heads: 3 }, 'file', /divisor of the 4/],
    [{ num_key_value_heads: 4 }, 'file', /k_proj.weight' has shape \[8, 16\].*\[16, 16\]/],
    [{ num_hidden_layers: 1 }, 'unsupported', /no place: 'model.layers.1/],
    [{ num_hidden_layers: 3 }, 'file', /no tensor 'model.layers.2/],
    [{ attention_bias: true }, 'file', /q_proj.bias/],
    [{ tie_word_embeddings: true }, 'file', /not its embedding/],
  ])('refuses the settings %j', (changes, code, message) => expectRefusal(() => read(TENSORS, changes), code, message));

  it('refuses files that it cannot follow', async () => {
    await expectRefusal(() => read(madeUpTensors({ biased })), 'unsupported', /q_proj.bias/);
    await expectRefusal(() => read(madeUpTensors({ isTied: true })), 'file', /no tensor 'lm_head.weight'/);
    const integers = { ...TENSORS, 'lm_head.weight': quantize(TENSORS['lm_head.weight']) };
    await expectRefusal(() => read(integers), 'unsupported', /is i8/);
    await expectRefusal(() => read({ x: zeros([1]) }), 'file', /not a Llama checkpoint.*'x'/);
    await expectRefusal(() => readLlama(FILE), 'file', /as `config`/);
    await expectRefusal(() => readLlama(new Folder({ 'a.safetensors': FILE }).path), 'file', /no config.json beside/);
    await expectRefusal(() => readLlama(FILE, { config: Buffer.from('{,') }), 'file', /not JSON/);
  });
});
