/** The loss and the metrics of `fit`, as numbers. */

import type { Tensor } from '../base/tensor.js';

/** The loss and the metrics of some examples. */
export interface Scores<Metric extends string = string> {
  /** The mean over the examples. */
  readonly loss: number;
  /** The mean of each, by name. */
  readonly metrics: Record<Metric, number>;
}

/** The mean loss and the mean of each metric, for each epoch. */
export interface TrainingHistory<Metric extends string = string> {
  /** One for each epoch. */
  losses: number[];
  /** By name, with one value for each epoch. */
  metrics: Record<Metric, number[]>;
}

/** The name of a metric among the outputs of a program. */
export const metricOutput = (name: string): string => `metric:${name}`;

/** From the results of a program that has the outputs `loss` and those of the metrics. */
export function scoresIn(results: Readonly<Record<string, Tensor>>, metrics: readonly string[]): Scores {
  const values = metrics.map((name) => [name, results[metricOutput(name)].data[0]]);
  return { loss: results.loss.data[0], metrics: Object.fromEntries(values) };
}

/** `total`, if there is one yet, plus `part` over `divisor`. */
export function withShare(total: Scores | undefined, part: Scores, divisor: number): Scores {
  const values = Object.entries(part.metrics).map(([name, value]) => [
    name,
    (total?.metrics[name] ?? 0) + value / divisor,
  ]);
  return { loss: (total?.loss ?? 0) + part.loss / divisor, metrics: Object.fromEntries(values) };
}

export function historyOf(epochs: readonly Scores[], metrics: readonly string[]): TrainingHistory {
  const series = metrics.map((name) => [name, epochs.map((epoch) => epoch.metrics[name])]);
  return { losses: epochs.map(({ loss }) => loss), metrics: Object.fromEntries(series) };
}
