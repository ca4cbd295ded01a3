/** Reads a Llama-family checkpoint into a model. */
import { EinloomError } from '../../base/errors.js';
import { checkFlag, checkOptions } from '../../base/options.js';
import { type ProgressOptions, progressReporter } from '../../base/progress.js';
import { checkAnyTensor, type StoredTensor } from '../../base/tensor.js';
import { formatShape, sameShape } from '../../ir/size.js';
import { createLlama, type LlamaNames, type ParameterSource } from '../../nn/llama.js';
import type { Model } from '../../nn/model.js';
import type { Parameter } from '../../nn/scope.js';
import { copyRun } from '../../runtime/moves.js';
import { decodeText, fileError, isRecord, listed, memberName, parseJson, titleOf } from '../bytes.js';
import { byteSourceOf, isPath, type OpenOptions, onDisk, openTensors, type TensorSource } from '../open.js';
import { finishLater, isByteSource, readRange } from '../source.js';
import { expand } from '../stored.js';
import { type LlamaConfig, parseConfig } from './config.js';
import { type Layout, layoutOf } from './layouts.js';

/** The options of `readLlama`. */
export interface LlamaOptions extends OpenOptions, ProgressOptions {
  /** The contents of `config.json` or `params.json`, or that file. By default, the one beside a path. */
  config?: Readonly<Record<string, unknown>> | TensorSource;
  /** Whether f16 and bf16 weights stay so, and are therefore frozen. True by default; false makes them f32. */
  keepStored?: boolean;
}

const MAX_CONFIG_BYTES = 2 ** 24;

/** Some checkpoints hold their rotary frequencies, which follow from the settings. */
const DERIVED = /(^|\.)(rotary_emb\.inv_freq|rope\.freqs)$/;

/** The rows that are transposed together, so that both sides of the copy stay in the cache. */
const BAND = 32;

async function configBeside(source: TensorSource, { configFiles }: Layout, name?: string): Promise<string> {
  const place = isPath(source) ? await onDisk(source) : undefined;
  const path = place?.disk.companionOf(place.path, configFiles);
  if (path) return path;
  const problem = place ? `has no ${configFiles.join(' or ')} beside it` : 'does not say how many heads its model has';
  throw fileError(name, `${problem}. Pass the model's settings as \`config\``);
}

async function readConfig(given: NonNullable<LlamaOptions['config']>): Promise<LlamaConfig> {
  if (isRecord(given) && !isByteSource(given)) return parseConfig(given, 'config');
  if (typeof given === 'string' && /^\s*\{/.test(given)) return parseConfig(parseJson(given, 'config'), 'config');
  const name = isPath(given) ? String(given) : ((given as Partial<File>).name ?? 'config');
  const file = await byteSourceOf(given as TensorSource, '`config`, unless it is an object of settings,');
  if (file.length > MAX_CONFIG_BYTES) throw fileError(name, "is too large to be a model's settings");
  return parseConfig(parseJson(decodeText(await finishLater(readRange(file, 0, file.length, name))), name), name);
}

/** It moves the bits as they are, where the op would expand a stored type. */
function transposed(matrix: Parameter): Parameter {
  const [rows, columns] = matrix.shape;
  const source = matrix.data as Float32Array;
  const data = source.slice();
  for (let row = 0; row < rows; row += BAND) {
    const run = { count: Math.min(BAND, rows - row), from: columns, to: 1 };
    for (let column = 0; column < columns; column++)
      copyRun(source, row * columns + column, data, column * rows + row, run);
  }
  return { ...matrix, data, shape: [columns, rows] } as Parameter;
}

/** A checkpoint's tensors, each of which must be taken exactly once. */
class Weights {
  private readonly left = new Map<string, Parameter>();

  constructor(private readonly name?: string) {}

  /** Vectors become f32, which costs little and lets them train. */
  add(key: string, value: Parameter): void {
    const dtype = checkAnyTensor(value, key);
    if (!/^b?f\d+$/.test(dtype)) {
      const problem = `${titleOf(memberName(this.name, key))} is ${dtype}, but readLlama needs floats`;
      throw new EinloomError('unsupported', `${problem}. Use the checkpoint that it was quantized from.`);
    }
    this.left.set(key, value.shape.length < 2 && 'dtype' in value ? expand(value as StoredTensor) : value);
  }

  rowsOf(key: string): number {
    return this.peek(key).shape[0] || 1;
  }

  /** Whether the embedding is the output layer. A tied matrix may be stored under either name, or under both. */
  tie({ embedding, head }: LlamaNames, isTied = !this.left.has(`${head}.weight`)): boolean {
    const output = this.left.get(`${head}.weight`);
    if (!isTied || !output) return isTied;
    const table = this.left.get(`${embedding}.weight`) ?? output;
    if (table.data.length !== output.data.length || table.data.some((value, at) => value !== output.data[at])) {
      const problem = `has a '${head}.weight' that is not its embedding, but its settings tie the two`;
      throw fileError(this.name, `${problem}. Set 'tie_word_embeddings' to false to use both`);
    }
    this.left.delete(`${head}.weight`);
    this.left.set(`${embedding}.weight`, table);
    return true;
  }

  /** A checkpoint has a dense layer's weight as `[outputs, inputs]`. */
  readonly take: ParameterSource = (key, shape, isMap) => {
    const value = this.peek(key);
    const expected = isMap ? shape.toReversed() : shape;
    if (!sameShape(value.shape, expected)) {
      const shapes = `${formatShape(value.shape)}, but the model's settings ask for ${formatShape(expected)}`;
      throw fileError(memberName(this.name, key), `has shape ${shapes}`);
    }
    this.left.delete(key);
    return isMap ? transposed(value) : value;
  };

  checkAllTaken(): void {
    if (this.left.size === 0) return;
    const problem = `${titleOf(this.name)} has tensors for which its settings have no place: ${listed(this.left.keys())}`;
    throw new EinloomError('unsupported', `${problem}. The model would give wrong numbers without them.`);
  }

  private peek(key: string): Parameter {
    const value = this.left.get(key);
    if (value) return value;
    throw fileError(this.name, `has no tensor '${key}', which its settings ask for`);
  }
}

/**
 * Reads a Llama, Mistral, Qwen2 or Qwen3 checkpoint into a model from `tokens`, i32 `[batch, length]`, to `logits`. Its
 * layers and parameters have the checkpoint's names.
 *
 * @param source A checkpoint's folder, its safetensors file or the index of its shards, as for `openTensors`.
 * @param options `config` is needed unless a `config.json` or `params.json` lies beside a path.
 * @example
 * const model = await readLlama('checkpoint'); // a folder with config.json and model.safetensors
 * const { logits } = await predict(model, { tokens: tensor([[1, 5, 2]], { dtype: 'i32' }) });
 */
export async function readLlama(source: TensorSource, options: LlamaOptions = {}): Promise<Model<'tokens', 'logits'>> {
  checkOptions(options, ['config', 'name', 'keepStored', 'shards', 'onProgress', 'signal'], 'readLlama');
  const { keepStored = true, shards } = options;
  checkFlag(keepStored, 'keepStored');
  const file = await openTensors(source, { name: options.name, keepStored, shards });
  const name = options.name ?? (isPath(source) ? String(source) : (source as Partial<File>).name);
  // Settings that are given may name the model's type, which says more than the names of its tensors do.
  const given = options.config ? await readConfig(options.config) : undefined;
  const layout = layoutOf(file.names, name);
  const config = given ?? (await readConfig(await configBeside(source, layout, name)));

  const keys = file.names.filter((key) => !DERIVED.test(key));
  const weights = new Weights(name);
  const report = progressReporter(keys.length, options);
  await report(0);
  for (const [at, key] of keys.entries()) {
    weights.add(key, await file.read(key));
    await report(at + 1);
  }

  const { names, pairs } = layout;
  const isTied = weights.tie(names, config.isTied);
  const vocabulary = config.vocabulary ?? weights.rowsOf(`${names.embedding}.weight`);
  const hidden = config.hidden ?? weights.rowsOf(`${names.blocks}.0.${names.feedForward[0]}.weight`);
  const model = createLlama({ ...config, names, pairs, isTied, vocabulary, hidden }, weights.take);
  weights.checkAllTaken();
  return model;
}
