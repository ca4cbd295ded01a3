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
 */
export class Net extends Scope {
  /** `matmul(x, weight) + bias`. */
  dense(name: string, x: Traced, options: DenseOptions): Traced {
    return dense(this.at(name), x, options);
  }

  /** `conv(x, weight) + bias`, on `[batch, ...spatial, channels]`. */
  conv(name: string, x: Traced, options: ConvLayerOptions): Traced {
    return convolution(this.at(name), x, options);
  }

  /** The row of the weight for each i32 id. */
  embedding(name: string, ids: Traced, options: EmbeddingOptions): Traced {
    return embedding(this.at(name), ids, options);
  }

  /** Normalises each feature over the batch while training, and otherwise by the running `mean` and `variance`. */
  batchNorm(name: string, x: Traced, options: BatchNormOptions = {}): Traced {
    return batchNorm(this.at(name), x, options);
  }

  /** The op `layerNorm`, with a `scale` and a `bias`. */
  layerNorm(name: string, x: Traced, options: LayerNormOptions = {}): Traced {
    return layerNorm(this.at(name), x, options);
  }

  /** The op `rmsNorm`, with a `scale`. */
  rmsNorm(name: string, x: Traced, options: LayerNormOptions = {}): Traced {
    return rmsNorm(this.at(name), x, options);
  }

  /** While training, zeroes this share of the elements and scales up the rest. Uses of one name drop the same ones. */
  dropout(name: string, x: Traced, rate: number): Traced {
    return dropout(this.at(name), x, rate);
  }

  /**
   * Multi-head attention on `[batch, position, features]`, with the dense layers `query`, `key`, `value` and `output`.
   */
  attention(name: string, x: Traced, options: AttentionOptions): Traced {
    return attention(this.at(name), x, options);
  }

  /** One step of an LSTM, with the dense layers `input` and `recurrent`. Use its name again for each further step. */
  lstm(name: string, x: Traced, options: LstmOptions): LstmState {
    return lstm(this.at(name), x, options);
  }

  /** An LSTM along `[batch, position, features]`, as one loop. Its parameters are those of `lstm`. */
  lstmSequence(name: string, x: Traced, options: SequenceOptions<LstmState>): SequenceResult<LstmState> {
    return lstmSequence(this.at(name), x, options);
  }

  /** A GRU along `[batch, position, features]`, as one loop, with the dense layers `input` and `recurrent`. */
  gruSequence(name: string, x: Traced, options: SequenceOptions<Traced>): SequenceResult<Traced> {
    return gruSequence(this.at(name), x, options);
  }

  /** The whole weight of an earlier layer, as for an output layer that is tied to the embedding. */
  weight(name: string): Traced {
    const full = this.qualified(name);
    const { activations, layers } = this.registry;
    const node = activations.get(activationName(full, 'weight'));
    if (node) return new Traced(node);
    throw new EinloomError('name', `No layer is named '${full}' so far.${suggestion(full, layers.keys())}`);
  }
}
