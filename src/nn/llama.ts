/** The network of Llama and its relatives: a decoder with RMS norms, rotary attention and gated feed-forward layers. */

import { elementCount } from '../base/tensor.js';
import { einsum } from '../ops/einsum.js';
import { add, mul, silu } from '../ops/elementwise.js';
import { rmsNorm } from '../ops/normalize.js';
import { reshape } from '../ops/reshape.js';
import { dim, type Traced } from '../runtime/trace/traced.js';
import { createModel } from './create.js';
import { attended, attentionWeights, type RotaryPairs, rotated } from './layers/attention.js';
import { featuresOf } from './layers/linear.js';
import type { Model } from './model.js';
import type { Net } from './net.js';
import type { Parameter } from './scope.js';
import { denseWeight } from './structure.js';

/** What the parts of the network are called. Those from `attentionNorm` on are within a block. */
export interface LlamaNames {
  readonly embedding: string;
  readonly norm: string;
  readonly head: string;
  /** Block 3 is this, a dot and 3. */
  readonly blocks: string;
  readonly attentionNorm: string;
  readonly attention: string;
  readonly projections: readonly [query: string, key: string, value: string, output: string];
  readonly feedForwardNorm: string;
  readonly feedForward: readonly [gate: string, up: string, down: string];
}

export interface LlamaArchitecture {
  readonly vocabulary: number;
  readonly width: number;
  /** The width of the feed-forward layers. */
  readonly hidden: number;
  readonly blocks: number;
  readonly heads: number;
  readonly keyHeads: number;
  /** The features of one head. */
  readonly depth: number;
  readonly epsilon: number;
  readonly frequencies: readonly number[];
  readonly pairs: RotaryPairs;
  /** How many positions a query of a block sees, if not all before it. */
  windowOf(block: number): number | undefined;
  /** `inputs` stands for the query, key and value layers, and `output` for the one after them. */
  readonly biases: Readonly<Record<'inputs' | 'output' | 'feedForward', boolean>>;
  /** Whether each head's queries and keys are normalized before they are turned. */
  readonly hasHeadNorms: boolean;
  /** Whether the embedding is also the output layer. */
  readonly isTied: boolean;
  readonly names: LlamaNames;
}

/** Gives the parameter of this name. `isMap` marks a dense layer's weight, whose shape is `[inputs, outputs]`. */
export type ParameterSource = (name: string, shape: readonly number[], isMap?: boolean) => Parameter;

/** The length that kernels are planned for. */
const USUAL_LENGTH = 128;

class Decoder {
  constructor(
    private readonly architecture: LlamaArchitecture,
    private readonly parameterOf: ParameterSource,
  ) {}

  logits(net: Net, tokens: Traced): Traced {
    const { vocabulary, width, blocks, isTied, names } = this.architecture;
    const weight = denseWeight(this.parameterOf(`${names.embedding}.weight`, [vocabulary, width]));
    let x = net.embedding(names.embedding, tokens, { tokens: vocabulary, outputs: width, weight });
    for (let at = 0; at < blocks; at++) {
      const block = net.at(`${names.blocks}.${at}`);
      x = add(x, this.attention(block.at(names.attention), this.norm(block, names.attentionNorm, x), at));
      x = block.expose('hidden', add(x, this.feedForward(block, this.norm(block, names.feedForwardNorm, x))));
    }
    const last = this.norm(net, names.norm, x);
    if (isTied) return einsum('btd,vd->btv', last, net.weight(names.embedding));
    return this.dense(net, names.head, last, vocabulary, false);
  }

  private attention(net: Net, x: Traced, block: number): Traced {
    const { width, heads, keyHeads, depth, frequencies, pairs, biases, hasHeadNorms, names } = this.architecture;
    const [query, key, value, output] = names.projections;
    const project = (name: string, groups: readonly number[]): Traced => {
      const features = this.dense(net, name, x, elementCount(groups) * depth, biases.inputs);
      return reshape(features, [...x.shape.slice(0, 2), ...groups, depth]);
    };
    const place = (features: Traced, norm: string): Traced =>
      rotated(hasHeadNorms ? this.norm(net, norm, features) : features, frequencies, pairs);
    const queries = place(project(query, [keyHeads, heads / keyHeads]), 'q_norm');
    const keys = place(project(key, [keyHeads]), 'k_norm');
    const weights = attentionWeights(net, queries, keys, { causal: true, window: this.architecture.windowOf(block) });
    const mixed = attended(net.expose('weights', weights), project(value, [keyHeads]));
    return this.dense(net, output, mixed, width, biases.output);
  }

  private feedForward(net: Net, x: Traced): Traced {
    const { width, hidden, biases, names } = this.architecture;
    const [gate, up, down] = names.feedForward;
    const widened = (name: string): Traced => this.dense(net, name, x, hidden, biases.feedForward);
    return this.dense(net, down, mul(silu(widened(gate)), widened(up)), width, biases.feedForward);
  }

  private dense(net: Net, name: string, x: Traced, outputs: number, bias: boolean): Traced {
    const weight = denseWeight(this.parameterOf(net.qualified(`${name}.weight`), [featuresOf(x, net), outputs], true));
    // The layer shares the bias that is declared first.
    if (bias) this.vector(net, `${name}.bias`, outputs);
    return net.dense(name, x, { outputs, bias, weight });
  }

  private norm(net: Net, name: string, x: Traced): Traced {
    const scale = this.vector(net, `${name}.weight`, featuresOf(x, net));
    return mul(rmsNorm(x, { epsilon: this.architecture.epsilon }), scale);
  }

  private vector(net: Net, name: string, size: number): Traced {
    return net.parameter(name, this.parameterOf(net.qualified(name), [size]));
  }
}

/** The model from `tokens`, `[batch, length]`, to `logits`, `[batch, length, vocabulary]`. */
export function createLlama(architecture: LlamaArchitecture, parameterOf: ParameterSource): Model<'tokens', 'logits'> {
  const decoder = new Decoder(architecture, parameterOf);
  return createModel(({ tokens }, net) => ({ logits: decoder.logits(net, tokens) }), {
    inputs: { tokens: { shape: [dim('batch', 1), dim('length', USUAL_LENGTH)], dtype: 'i32' } },
  });
}
