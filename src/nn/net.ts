import { EinloomError, suggestion } from '../base/errors.js';
import { Traced } from '../runtime/trace/traced.js';
import { activationName } from './layer.js';
import { type AttentionOptions, attention } from './layers/attention.js';
import { dropout } from './layers/dropout.js';
import {
  type ConvLayerOptions,
  convolution,
  type DenseOptions,
  dense,
  type EmbeddingOptions,
  embedding,
} from './layers/linear.js';
import { type BatchNormOptions, batchNorm, type LayerNormOptions, layerNorm, rmsNorm } from './layers/norms.js';
import {
  gruSequence,
  type LstmOptions,
  type LstmState,
  lstm,
  lstmSequence,
  type SequenceOptions,
  type SequenceResult,
} from './layers/recurrent.js';
import { Scope } from './scope.js';

/**
 * The layers of a model. Each takes a name, under which it keeps its parameters; using a name again shares the layer.
 * Features are the last axis. What has no parameters, such as `relu` or `maxPool`, is an ordinary op.
 *
 * @example
 * const model = createModel(({ image }, net) => {
 *   const features = relu(net.conv('conv', image, { outputs: 8, window: 3 }));
 *   return { logits: net.dense('classes', mean(features, { axis: [1, 2] }), { outputs: 10 }) };
 * }, { inputs: { image: [dim('n', 32), 28, 28, 1] } });
 * model.layers.map(({ name }) => name); // => ['conv', 'classes']
 */
export class Net extends Scope {
  /**
   * A fully connected layer: `matmul(x, weight) + bias`.
   *
   * @param name The layer's name.
   * @param x Features on the last axis.
   * @param options The number of `outputs`, and the structure of the `weight`.
   */
  dense(name: string, x: Traced, options: DenseOptions): Traced {
    return dense(this.at(name), x, options);
  }

  /**
   * A convolution: `conv(x, weight) + bias`.
   *
   * @param name The layer's name.
   * @param x `[batch, ...spatial, channels]`.
   * @param options The number of `outputs`, the `window`, and the options of the op `conv`.
   */
  conv(name: string, x: Traced, options: ConvLayerOptions): Traced {
    return convolution(this.at(name), x, options);
  }

  /**
   * A table with a row for each token. It gives the row of each id.
   *
   * @param name The layer's name.
   * @param ids i32, of any shape.
   * @param options The size of the table.
   */
  embedding(name: string, ids: Traced, options: EmbeddingOptions): Traced {
    return embedding(this.at(name), ids, options);
  }

  /**
   * Normalizes each feature over the batch while training, and otherwise by the running `mean` and `variance`.
   *
   * @param name The layer's name.
   * @param x Features on the last axis.
   * @param options How fast the running statistics move, and `epsilon`.
   */
  batchNorm(name: string, x: Traced, options: BatchNormOptions = {}): Traced {
    return batchNorm(this.at(name), x, options);
  }

  /**
   * The op `layerNorm`, with a `scale` and a `bias`.
   *
   * @param name The layer's name.
   * @param x Features on the last axis.
   * @param options `epsilon` is added to the variance.
   */
  layerNorm(name: string, x: Traced, options: LayerNormOptions = {}): Traced {
    return layerNorm(this.at(name), x, options);
  }

  /**
   * The op `rmsNorm`, with a `scale`.
   *
   * @param name The layer's name.
   * @param x Features on the last axis.
   * @param options `epsilon` is added to the mean square.
   */
  rmsNorm(name: string, x: Traced, options: LayerNormOptions = {}): Traced {
    return rmsNorm(this.at(name), x, options);
  }

  /**
   * While training, zeroes some elements at random and scales up the rest.
   *
   * @param name The layer's name. Uses of one name drop the same elements.
   * @param x Of any shape.
   * @param rate The share that is dropped.
   */
  dropout(name: string, x: Traced, rate: number): Traced {
    return dropout(this.at(name), x, rate);
  }

  /**
   * Multi-head attention, with the dense layers `query`, `key`, `value` and `output`.
   *
   * @param name The layer's name.
   * @param x `[batch, position, features]`.
   * @param options The number of `heads`, and what each position may see.
   */
  attention(name: string, x: Traced, options: AttentionOptions): Traced {
    return attention(this.at(name), x, options);
  }

  /**
   * One step of an LSTM, with the dense layers `input` and `recurrent`. Use its name again for each further step.
   *
   * @param name The layer's name.
   * @param x This step's `[batch, features]`.
   * @param options The size of the state, and its value after the last step.
   */
  lstm(name: string, x: Traced, options: LstmOptions): LstmState {
    return lstm(this.at(name), x, options);
  }

  /**
   * An LSTM along a whole sequence, as one loop. Its parameters are those of `lstm`.
   *
   * @param name The layer's name.
   * @param x `[batch, position, features]`.
   * @param options The size of the state, and its first value.
   */
  lstmSequence(name: string, x: Traced, options: SequenceOptions<LstmState>): SequenceResult<LstmState> {
    return lstmSequence(this.at(name), x, options);
  }

  /**
   * A GRU along a whole sequence, as one loop, with the dense layers `input` and `recurrent`.
   *
   * @param name The layer's name.
   * @param x `[batch, position, features]`.
   * @param options The size of the state, and its first value.
   */
  gruSequence(name: string, x: Traced, options: SequenceOptions<Traced>): SequenceResult<Traced> {
    return gruSequence(this.at(name), x, options);
  }

  /**
   * The whole weight of an earlier layer, as for an output layer that is tied to the embedding.
   *
   * @param name That layer's name.
   */
  weight(name: string): Traced {
    const full = this.qualified(name);
    const { activations, layers } = this.registry;
    const node = activations.get(activationName(full, 'weight'));
    if (node) return new Traced(node);
    throw new EinloomError('name', `No layer is named '${full}' so far.${suggestion(full, layers.keys())}`);
  }
}
