/** Scores a model that is being trained on data that it does not train on. */

import { EinloomError } from '../base/errors.js';
import type { Tensor } from '../base/tensor.js';
import { compileProgram } from '../runtime/compile.js';
import type { Kernel } from '../runtime/kernel.js';
import { type Data, emptyBatch, exampleCount, picked } from './batches.js';
import { checkWholeBatches, type Model, type TargetOptions, targetOf } from './model.js';
import type { Parameter } from './scope.js';
import { type Scores, scoresIn, withShare } from './scores.js';
import { metricNames, type ScoreOptions, scoringProgram } from './step.js';

/** Errors would otherwise seem to be about the training data. */
function aboutValidation<T>(work: () => T): T {
  try {
    return work();
  } catch (cause) {
    if (!(cause instanceof EinloomError)) throw cause;
    throw new EinloomError(cause.code, `In \`validation\`: ${cause.message}`, { cause });
  }
}

export class Validator {
  private readonly count: number;
  /** By their batch size: that of training, and that of the examples left over. */
  private readonly kernels = new Map<number, Kernel>();

  constructor(
    private readonly model: Model,
    private readonly data: Data,
    private readonly batchSize: number,
    private readonly options: ScoreOptions & TargetOptions,
  ) {
    this.count = aboutValidation(() => exampleCount(data));
    aboutValidation(() => checkWholeBatches(model, this.count));
  }

  async start(): Promise<void> {
    const { model, data, count, batchSize, options } = this;
    for (const size of new Set([Math.min(batchSize, count), count % batchSize || batchSize])) {
      const program = aboutValidation(() => scoringProgram(model, emptyBatch(data, size), options));
      this.kernels.set(size, await compileProgram(program, { params: model.parameters, ...targetOf(options) }));
    }
  }

  dispose(): void {
    for (const kernel of this.kernels.values()) kernel.dispose();
  }

  /** The mean of each score over all the examples, with the parameters of `state`. `pause` is awaited after each batch. */
  async score(state: Readonly<Record<string, Tensor>>, pause: () => Promise<void>): Promise<Scores> {
    const { model, data, count, batchSize } = this;
    const now = ([name, first]: [string, Parameter]) => [name, Object.hasOwn(state, name) ? state[name] : first];
    const params = Object.fromEntries(Object.entries(model.parameters).map(now));
    for (const kernel of this.kernels.values()) kernel.setParams(params);
    let means: Scores | undefined;
    for (let start = 0; start < count; start += batchSize) {
      const size = Math.min(batchSize, count - start);
      const batch = picked(
        data,
        Array.from({ length: size }, (_, at) => start + at),
      );
      const results = await (this.kernels.get(size) as Kernel).run(batch);
      means = withShare(means, scoresIn(results, metricNames(this.options)), count / size);
      await pause();
    }
    return means as Scores;
  }
}
