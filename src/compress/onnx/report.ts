/** What `compressOnnx` did. */

import { formatBytes, formatCount } from '../../base/units.js';
import { printable } from '../../io/bytes.js';
import { formatShape } from '../../ir/size.js';
import type { CalibrationReport } from '../steps/distill.js';
import type { Fidelity } from '../steps/fidelity.js';
import { Report } from '../steps/report.js';
import { type Findings, isDoubtful, type LayerPlots, type OnnxLayerReport, type RoundingReport } from './findings.js';
import { pageOf } from './page.js';

/** A warning mentions the documentation if that is more than this share of the file. */
const MAX_DOCUMENTATION = 0.1;

const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;

function describeFidelity({ error, agreement, exampleAgreement = agreement }: Fidelity): string {
  const relative = `the outputs' relative error is ${error.toPrecision(3)}`;
  if (agreement === undefined) return relative;
  const whole =
    exampleAgreement === agreement ? '' : `, ${percent(exampleAgreement as number)} of the examples agree in full`;
  return `${percent(agreement)} of the top choices agree${whole}, and ${relative}`;
}

function describeLabels({ accuracy, targetError }: CalibrationReport): string | undefined {
  if (accuracy) return `the accuracy goes from ${percent(accuracy.before)} to ${percent(accuracy.after)}`;
  const errors = targetError && [targetError.before, targetError.after].map((error) => error.toPrecision(3));
  return errors && `the relative error from the targets goes from ${errors.join(' to ')}`;
}

function calibrationNotes(calibration: CalibrationReport): string[] {
  const { inputs, epochs, distilled, beforeDistilling: before, error, agreement = 0 } = calibration;
  const found = `On ${formatCount(inputs.heldBack)} inputs that were held back, ${describeFidelity(calibration)}.`;
  const graded = describeLabels(calibration);
  if (graded) {
    const fate = distilled ? `took ${epochs} epochs` : epochs > 0 ? 'did not help, and was undone' : 'was left out';
    return [found, `By their labels, ${graded}. Training on ${formatCount(inputs.fitted)} others ${fate}.`];
  }
  if (!distilled) return [found, epochs > 0 ? 'Distilling did not help, and was undone.' : 'It was not distilled.'];
  const work = `Before ${epochs} epochs of distilling on ${formatCount(inputs.fitted)} others, ${describeFidelity(before)}.`;
  const isWorse = error > before.error || agreement < (before.agreement ?? 0);
  const warning = 'Distilling helped on the inputs for choosing, but made one of these figures worse.';
  return [found, work, ...(isWorse ? [warning] : [])];
}

function arithmeticNotes({ before, after, layers, foldedMultiplyAdds, multiplyAddsPer }: Findings): string[] {
  const unit =
    multiplyAddsPer === 'example'
      ? 'for one example'
      : "for one position of each layer, since the graph's shapes are not all known";
  const notes = [`Multiply-adds are those of the nodes that apply the weights, ${unit}.`];
  const isMore = after.multiplyAdds > before.multiplyAdds;
  const cause = layers.some(({ operator }) => operator === 'Gather') ? ', to expand the rows that it looks up' : '';
  if (isMore) notes.push(`The small model needs more arithmetic than the original${cause}.`);
  if (foldedMultiplyAdds === 0) return notes;
  notes.push('Rounded and rebuilt weights are smaller on disk only: a runtime expands them to floats.');
  const count = layers.filter(({ rebuilt }) => rebuilt).length;
  const what = count > 0 ? `Preparing the weights, ${count} of them rebuilt from factors,` : 'Preparing the weights';
  notes.push(`${what} takes ${formatCount(foldedMultiplyAdds)} more, once at load in a runtime that folds constants.`);
  if (!isMore && after.multiplyAdds + foldedMultiplyAdds > before.multiplyAdds)
    notes.push('In a runtime that does not, the small model needs more arithmetic than the original.');
  return notes;
}

function runNotes({ calibration, madeUp, notRun, inputShapes = new Map() }: Findings): string[] {
  const advice = 'Measure its accuracy on real ones, or give calibration inputs.';
  if (calibration) return calibrationNotes(calibration);
  if (!madeUp) return [`The model could not be run, so measure its accuracy yourself. ${notRun}`];
  const shapes = [...inputShapes.values()].map(formatShape).join(' and ');
  return [`It was run only on made-up inputs, of shape ${shapes}. On those, ${describeFidelity(madeUp)}. ${advice}`];
}

function warningsOn(findings: Findings): string[] {
  if (!isDoubtful(findings)) return [];
  const { calibration, madeUp, layers, after, documentationBytes = 0 } = findings;
  const fidelity = calibration ?? madeUp;
  const worst = Math.max(...layers.map(({ error }) => error));
  const measured = fidelity ? describeFidelity(fidelity) : `a weight's relative error is ${worst.toPrecision(3)}`;
  const evidence = (calibration && describeLabels(calibration)) ?? measured;
  const remedy = calibration ? 'more epochs' : 'calibration inputs';
  const isPadded = documentationBytes > MAX_DOCUMENTATION * after.bytes;
  const room = isPadded
    ? ` The nodes' documentation takes ${formatBytes(documentationBytes)}, which --strip frees.`
    : '';
  return [`Warning: the small model is probably ruined: ${evidence}. Ask for less, or give it ${remedy}.${room}`];
}

function notesOn(findings: Findings): string[] {
  const { droppedInputs, rounding, tidiedBytes } = findings;
  const tidied = 'Constant nodes became initializers, and batch norms were folded into the convolutions before them.';
  const dropped = `${droppedInputs.length} of the weights could be overridden as inputs of the graph, and no longer can.`;
  const near = rounding.fidelity ? `: ${describeFidelity(rounding.fidelity)}` : '';
  return [
    ...arithmeticNotes(findings),
    ...(findings.isNarrowed
      ? ['The error of a narrowed or projected layer is that of its output, before training.']
      : []),
    ...(findings.isWrittenAnew ? ['The graph was written anew, with the same inputs and outputs.'] : []),
    ...(droppedInputs.length > 0 ? [dropped] : []),
    ...(tidiedBytes ? [`${tidied} That saved ${formatBytes(tidiedBytes)}.`] : []),
    ...runNotes(findings),
    `Rounding alone, to 8 bits, would make the file ${rounding.ratio.toFixed(2)} times smaller${near}.`,
    ...warningsOn(findings),
  ];
}

/** Plain data, but for `String(report)` and `toHtml`. The bytes of `before` and `after` are those of the files. */
export class OnnxReport extends Report {
  declare readonly layers: readonly OnnxLayerReport[];
  /** How many times smaller the file is. */
  readonly ratio: number;
  /** Where the graph's shapes are not known, each node is counted for one position of its result. */
  readonly multiplyAddsPer: 'example' | 'position';
  /** Those on constants alone, which are not in `after`. A runtime that folds constants does them once. */
  readonly foldedMultiplyAdds: number;
  readonly calibration?: CalibrationReport;
  /** Without calibration: how near the outputs are on made-up inputs, if the model can be run. */
  readonly madeUp?: Fidelity;
  readonly rounding: RoundingReport;
  /** What a person should know, in sentences. */
  readonly notes: readonly string[];
  /** Those of the notes which say that the result is probably ruined. */
  readonly warnings: readonly string[];
  readonly #plots: readonly LayerPlots[];

  /** @internal */
  constructor(findings: Findings) {
    const { method, layers, skipped, before, after } = findings;
    super(method, layers, skipped, before, after, 'weight');
    this.ratio = before.bytes / after.bytes;
    this.multiplyAddsPer = findings.multiplyAddsPer;
    this.foldedMultiplyAdds = findings.foldedMultiplyAdds;
    this.calibration = findings.calibration;
    this.madeUp = findings.madeUp;
    this.rounding = findings.rounding;
    this.notes = notesOn(findings);
    this.warnings = warningsOn(findings);
    this.#plots = findings.plots;
  }

  override toString(): string {
    const groupings = this.layers.flatMap(({ name, grouping, rebuilt }) =>
      grouping
        ? `'${printable(name)}' has factors over ${grouping}, ${rebuilt ? 'from which it is rebuilt' : 'applied in stages'}.`
        : [],
    );
    const sizes = `${formatBytes(this.before.bytes)} to ${formatBytes(this.after.bytes)}`;
    const total = `The file goes from ${sizes}, and is ${this.ratio.toFixed(2)} times smaller.`;
    return [super.toString(), ...groupings, '', total, ...this.notes].join('\n');
  }

  /**
   * A page that needs no other file, with each layer's singular values and its error against its size.
   * @param title The page's heading.
   */
  toHtml(title = 'Compressed model'): string {
    return pageOf(title, this, this.#plots);
  }
}
