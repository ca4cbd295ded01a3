/** All that a report is made from, and whether that gives cause for a warning. */

import type { PlotPoint } from '../../diagram/plot.js';
import type { ModelProto } from '../../onnx/schema.js';
import type { CalibrationReport } from '../steps/distill.js';
import type { Fidelity } from '../steps/fidelity.js';
import type { Footprint, LayerReport } from '../steps/report.js';
import type { SkippedLayer } from '../steps/selection.js';

/** What the page plots for one layer. */
export interface LayerPlots {
  /** Singular values over the greatest: of the outputs against all else, and at the first bond of the chosen form. */
  readonly plain: readonly number[];
  readonly chosen: readonly number[];
  /** For each method and for rounding alone, the least error at each number of bytes. */
  readonly curves: ReadonlyMap<string, readonly PlotPoint[]>;
  readonly choice: PlotPoint;
}

/** Its `format` is a method's name, or `whole`. Its bytes include those of the nodes that it needs. */
export interface OnnxLayerReport extends LayerReport {
  /** Such as `Conv`, `MatMul` or `LSTM`: that of the first node that uses the weight. */
  readonly operator: string;
  readonly shape: readonly number[];
  /** For people: the parts of the axes that each factor holds, such as `in 24 x out 32 | in 484`. */
  readonly grouping?: string;
  /** Whether the graph forms the whole weight from its factors, and does not only apply them to the activations. */
  readonly rebuilt: boolean;
}

/** What rounding every weight to 8 bits gives, with a scale for each output. */
export interface RoundingReport {
  readonly ratio: number;
  /** Measured only beside a result that has a warning. */
  readonly fidelity?: Fidelity;
}

export interface Findings {
  readonly method: string;
  readonly layers: readonly OnnxLayerReport[];
  readonly skipped: readonly SkippedLayer[];
  readonly before: Footprint;
  readonly after: Footprint;
  readonly multiplyAddsPer: 'example' | 'position';
  readonly foldedMultiplyAdds: number;
  /** What `stripped` would save. */
  readonly documentationBytes?: number;
  /** Saved by `tidied`. */
  readonly tidiedBytes?: number;
  readonly calibration?: CalibrationReport;
  readonly madeUp?: Fidelity;
  /** Why the model could not be run. */
  readonly notRun?: string;
  readonly inputShapes?: ReadonlyMap<string, readonly number[]>;
  readonly rounding: RoundingReport;
  /** The weights that could be overridden as inputs, and no longer can. */
  readonly droppedInputs: readonly string[];
  readonly plots: readonly LayerPlots[];
  /** Whether the graph is not the original's. */
  readonly isWrittenAnew?: boolean;
  /** Whether a weight has another shape, so that it cannot be compared with the original's. */
  readonly isNarrowed?: boolean;
}

export function droppedInputsOf(original: ModelProto, { graph }: ModelProto): string[] {
  const inputs = original.irVersion < 4 ? [] : original.graph.input.map(({ name }) => name);
  return inputs.filter((name) => !graph.input.some((input) => input.name === name));
}

/** A result is doubtful if fewer of its top choices agree than this, or fewer of its examples in full. */
const MIN_AGREEMENT = 0.9;
const MIN_EXAMPLE_AGREEMENT = 0.2;
/** So is one whose outputs are further off than this. Top choices that agree on real inputs excuse more. */
const MAX_ERROR = 0.3;
const MAX_EXCUSED_ERROR = 0.6;
/** Where the model was not run, so is one with a weight that is further off than this. */
const MAX_WEIGHT_ERROR = 0.2;

/** Labels count before all else. */
export function isDoubtful({ calibration, madeUp, layers }: Findings): boolean {
  const { accuracy, targetError } = calibration ?? {};
  if (accuracy) return accuracy.after < MIN_AGREEMENT * accuracy.before;
  if (targetError) return !(targetError.after <= targetError.before + MAX_ERROR);
  const { error, agreement, exampleAgreement = 1 } = calibration ?? madeUp ?? {};
  if (error === undefined) return layers.some((layer) => layer.error > MAX_WEIGHT_ERROR);
  if (agreement === undefined) return !(error <= MAX_ERROR);
  return !(error <= MAX_EXCUSED_ERROR) || agreement < MIN_AGREEMENT || exampleAgreement < MIN_EXAMPLE_AGREEMENT;
}

/** Beside a doubtful result, measures what rounding alone would give. */
export async function withRoundingFidelity<T extends Findings>(
  findings: T,
  measure: () => Promise<Fidelity>,
): Promise<T> {
  if (findings.notRun || !isDoubtful(findings)) return findings;
  return { ...findings, rounding: { ...findings.rounding, fidelity: await measure() } };
}
