/**
 * The settings of a Llama-family checkpoint: Hugging Face's `config.json`, or the `params.json` of Meta's and Mistral's
 * own releases. Whatever would change the numbers and is not implemented is refused.
 */
import { EinloomError } from '../../base/errors.js';
import { rotaryFrequencies } from '../../nn/layers/attention.js';
import type { LlamaArchitecture } from '../../nn/llama.js';
import { fileError, isRecord, listed, printable, titleOf } from '../bytes.js';

/** What the settings say. The rest of an architecture, and the sizes that they leave out, follow from the tensors. */
export type LlamaConfig = Omit<LlamaArchitecture, 'names' | 'pairs' | 'vocabulary' | 'hidden' | 'isTied'> &
  Partial<Pick<LlamaArchitecture, 'vocabulary' | 'hidden' | 'isTied'>>;

const MODEL_TYPES = ['llama', 'mistral', 'qwen2', 'qwen3'];
const ARCHITECTURES = /^(llama|mistral|qwen2|qwen3)(ForCausalLM|Model)$/i;

/** What `params.json` calls some of the settings. */
const ORIGINAL_KEYS: Readonly<Record<string, string>> = {
  hidden_size: 'dim',
  intermediate_size: 'hidden_dim',
  num_hidden_layers: 'n_layers',
  num_attention_heads: 'n_heads',
  num_key_value_heads: 'n_kv_heads',
  rms_norm_eps: 'norm_eps',
};

/** Settings that must be absent or false, each with what it asks for. */
const UNSUPPORTED: Readonly<Record<string, string>> = {
  quantization_config: 'packed weights. Use the checkpoint that it was quantized from',
  quantization: 'packed weights. Use the checkpoint that it was quantized from',
  moe: 'a mixture of experts',
  yarn: 'YaRN scaling of positions',
  rope_interleaved: 'another order of rotary features',
  rope_traditional: 'another order of rotary features',
  use_scaled_rope: 'scaled positions, without saying by how much. Give `rope_scaling` in its place',
};

/** The defaults of Hugging Face's configuration classes, and of Meta's code for `epsilon`. */
const DEFAULTS = { base: 10_000, epsilon: 1e-6, originalEpsilon: 1e-5, window: 4096, fullBlocks: 28, qwen3Depth: 128 };

/** Far more features than any head has. */
const MAX_DEPTH = 2 ** 16;

const show = (value: unknown): string => printable(JSON.stringify(value) ?? String(value));

/** Typed access to a JSON object, in which null is as good as absent. */
class Settings {
  constructor(
    private readonly values: Record<string, unknown>,
    readonly name: string,
    private readonly path = '',
  ) {}

  /** Whether it is there at all, if only as null. */
  mentions(key: string): boolean {
    return this.values[key] !== undefined;
  }

  get(key: string): unknown {
    return this.values[this.spelling(key)] ?? undefined;
  }

  count(key: string, least = 1): number | undefined {
    const isCount = (value: unknown) => Number.isSafeInteger(value) && (value as number) >= least;
    return this.checked(key, isCount, `a whole number from ${least} up`);
  }

  positive(key: string): number | undefined {
    return this.checked(key, (value) => Number.isFinite(value) && (value as number) > 0, 'a number above 0');
  }

  flag(key: string): boolean | undefined {
    return this.checked(key, (value) => typeof value === 'boolean', 'true or false');
  }

  texts(key: string): string[] | undefined {
    const isTexts = (value: unknown) => Array.isArray(value) && value.every((item) => typeof item === 'string');
    return this.checked(key, isTexts, 'a list of names');
  }

  part(key: string): Settings | undefined {
    const values = this.checked<Record<string, unknown>>(key, isRecord, 'an object');
    return values && new Settings(values, this.name, `${key}.`);
  }

  missing(key: string): never {
    const other = ORIGINAL_KEYS[key] ? ` or '${ORIGINAL_KEYS[key]}'` : '';
    throw fileError(this.name, `has no '${this.path}${key}'${other}`);
  }

  invalid(key: string, expected: string): never {
    throw fileError(this.name, `has ${this.quoted(key)}, which must be ${expected}`);
  }

  unsupported(key: string, advice: string): never {
    const problem = `${titleOf(this.name)} has ${this.quoted(key)}, which readLlama cannot follow`;
    throw new EinloomError('unsupported', `${problem}: ${advice}.`);
  }

  private spelling(key: string): string {
    const original = ORIGINAL_KEYS[key];
    return original && !this.mentions(key) && this.mentions(original) ? original : key;
  }

  private quoted(key: string): string {
    return `"${this.path}${this.spelling(key)}": ${show(this.get(key))}`;
  }

  private checked<T>(key: string, isValid: (value: unknown) => boolean, expected: string): T | undefined {
    const value = this.get(key);
    return value === undefined || isValid(value) ? (value as T) : this.invalid(key, expected);
  }
}

/** Other families have tensors of the same names and do other things with them, so only known ones pass. */
function modelTypeOf(settings: Settings): string {
  const known = `it reads the model types ${listed(MODEL_TYPES)}`;
  const classes = settings.texts('architectures') ?? [];
  const type = settings.get('model_type') ?? classes[0]?.match(ARCHITECTURES)?.[1].toLowerCase() ?? 'llama';
  if (!MODEL_TYPES.includes(type as string)) settings.unsupported('model_type', known);
  if (!classes.every((name) => ARCHITECTURES.test(name)))
    settings.unsupported('architectures', `${known}, as language models`);
  return type as string;
}

function checkSupported(settings: Settings): void {
  for (const [key, what] of Object.entries(UNSUPPORTED)) {
    if (settings.get(key)) settings.unsupported(key, `that asks for ${what}`);
  }
  if (!['silu', 'swish'].includes((settings.get('hidden_act') ?? 'silu') as string))
    settings.unsupported('hidden_act', "the activation must be 'silu'");
}

/** Llama 3.1 slows the pairs that turn seldom within its first context, keeps those that turn often, and blends between. */
function llama3Scaling(rope: Settings): (frequency: number) => number {
  const keys = ['factor', 'low_freq_factor', 'high_freq_factor', 'original_max_position_embeddings'];
  const [factor, low, high, context] = keys.map((key) => rope.positive(key) ?? rope.missing(key));
  if (high <= low) rope.invalid('high_freq_factor', `above the low one, ${low}`);
  return (frequency) => {
    const turns = (context * frequency) / (2 * Math.PI);
    const kept = Math.min(1, Math.max(0, (turns - low) / (high - low)));
    return frequency * (kept + (1 - kept) / factor);
  };
}

function scalingOf(rope: Settings): (frequency: number) => number {
  const key = rope.get('rope_type') === undefined && rope.mentions('type') ? 'type' : 'rope_type';
  const type =
    rope.get(key) ?? (rope.mentions('rope_theta') && !rope.mentions('factor') ? 'default' : rope.missing(key));
  if (type === 'default') return (frequency) => frequency;
  if (type === 'llama3') return llama3Scaling(rope);
  if (type !== 'linear') rope.unsupported(key, "it scales positions only in the ways 'linear' and 'llama3'");
  const factor = rope.positive('factor') ?? rope.missing('factor');
  return (frequency) => frequency / factor;
}

/** Newer files have `rope_parameters`, with the base inside, in place of `rope_scaling` and `rope_theta`. */
function frequenciesOf(settings: Settings, depth: number): number[] {
  const parameters = settings.part('rope_parameters');
  const rope = settings.part('rope_scaling') ?? parameters;
  const places = [rope, parameters, settings].filter((place) => place !== undefined);
  for (const place of places) {
    if ((place.positive('partial_rotary_factor') ?? 1) !== 1)
      place.unsupported('partial_rotary_factor', "it turns all of a head's features");
  }
  const base = places.map((place) => place.positive('rope_theta')).find(Boolean) ?? DEFAULTS.base;
  const frequencies = rotaryFrequencies(base, depth);
  return rope ? frequencies.map(scalingOf(rope)) : frequencies;
}

function windowsOf(settings: Settings, type: string, blocks: number): LlamaArchitecture['windowOf'] {
  const isQwen = type.startsWith('qwen');
  const isOriginal = settings.mentions('dim');
  const slides = isQwen ? settings.flag('use_sliding_window') : type === 'mistral' || isOriginal;
  if (!slides) return () => undefined;
  const window = settings.mentions('sliding_window') || isOriginal ? settings.count('sliding_window') : DEFAULTS.window;
  const kinds = settings.texts('layer_types');
  if (kinds === undefined) {
    const first = isQwen ? (settings.count('max_window_layers', 0) ?? DEFAULTS.fullBlocks) : 0;
    return (block) => (block >= first ? window : undefined);
  }
  if (kinds.length !== blocks || !kinds.every((kind) => /^(full|sliding)_attention$/.test(kind)))
    settings.invalid('layer_types', `'full_attention' or 'sliding_attention' for each of ${blocks} layers`);
  return (block) => (kinds[block] === 'sliding_attention' ? window : undefined);
}

function headsOf(settings: Settings, type: string, width: number) {
  const heads = settings.count('num_attention_heads') ?? settings.missing('num_attention_heads');
  const keyHeads = settings.count('num_key_value_heads') ?? heads;
  if (heads % keyHeads !== 0) settings.invalid('num_key_value_heads', `a divisor of the ${heads} query heads`);
  const depth = settings.count('head_dim') ?? (type === 'qwen3' ? DEFAULTS.qwen3Depth : width / heads);
  if (depth % 2 === 0 && depth <= MAX_DEPTH) return { heads, keyHeads, depth };
  throw fileError(
    settings.name,
    `gives each head ${depth} features, but that must be an even number up to ${MAX_DEPTH}`,
  );
}

function biasesOf(settings: Settings, type: string): LlamaArchitecture['biases'] {
  if (type === 'qwen2') return { inputs: true, output: false, feedForward: false };
  const attention = settings.flag('attention_bias') ?? false;
  return { inputs: attention, output: attention, feedForward: settings.flag('mlp_bias') ?? false };
}

/** `name` is what to call the settings in errors. */
export function parseConfig(json: unknown, name: string): LlamaConfig {
  if (!isRecord(json)) throw fileError(name, `must hold an object of settings, but holds ${show(json)}`);
  const settings = new Settings(json, name);
  const type = modelTypeOf(settings);
  checkSupported(settings);
  const width = settings.count('hidden_size') ?? settings.missing('hidden_size');
  const blocks = settings.count('num_hidden_layers') ?? settings.missing('num_hidden_layers');
  const heads = headsOf(settings, type, width);
  return {
    ...heads,
    width,
    blocks,
    // Meta writes -1 for "as the tokenizer has it".
    vocabulary: settings.get('vocab_size') === -1 ? undefined : settings.count('vocab_size'),
    hidden: settings.count('intermediate_size'),
    epsilon:
      settings.positive('rms_norm_eps') ?? (settings.mentions('dim') ? DEFAULTS.originalEpsilon : DEFAULTS.epsilon),
    frequencies: frequenciesOf(settings, heads.depth),
    windowOf: windowsOf(settings, type, blocks),
    biases: biasesOf(settings, type),
    hasHeadNorms: type === 'qwen3',
    isTied: settings.flag('tie_word_embeddings'),
  };
}
