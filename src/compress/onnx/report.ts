/** What `compressOnnx` did. */

import { formatBytes, formatCount } from '../../base/units.js';
import { printable } from '../../io/bytes.js';
import { Report } from '../steps/report.js';
import type { CalibrationReport, Fidelity, LayerPlots, OnnxLayerReport, ReportContents } from './findings.js';
import { pageOf } from './page.js';

const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;

function describeFidelity({ error, agreement }: Fidelity): string {
  const relative = `the outputs' relative error is ${error.toPrecision(3)}`;
  return agreement === undefined ? relative : `${percent(agreement)} of the top choices agree, and ${relative}`;
}

function calibrationNotes(calibration: CalibrationReport): string[] {
  const { inputs, epochs, distilled, beforeDistilling: before, error, agreement = 0 } = calibration;
  const found = `On ${formatCount(inputs.heldBack)} inputs that were held back, ${describeFidelity(calibration)}.`;
  if (!distilled) return [found, epochs > 0 ? 'Distilling did not help, and was undone.' : 'It was not distilled.'];
  const work = `Before ${epochs} epochs of distilling on ${formatCount(inputs.fitted)} others, ${describeFidelity(before)}.`;
  const isWorse = error > before.error || agreement < (before.agreement ?? 0);
  const warning = 'Distilling helped on the inputs for choosing, but made one of these figures worse.';
  return [found, work, ...(isWorse ? [warning] : [])];
}

function arithmeticNotes({ before, after, layers, foldedMultiplyAdds, multiplyAddsPer }: ReportContents): string[] {
  const unit =
    multiplyAddsPer === 'example'
      ? 'for one example'
      : "for one position of each layer, since the graph's shapes are not all known";
  const notes = [`Multiply-adds are those of the nodes that apply the weights, ${unit}.`];
  const isMore = after.multiplyAdds > before.multiplyAdds;
  if (isMore)
    notes.push('The small model needs more arithmetic than the original, to expand the rows that it looks up.');
  if (foldedMultiplyAdds === 0) return notes;
  const count = layers.filter(({ rebuilt }) => rebuilt).length;
  const what = count > 0 ? `Preparing the weights, ${count} of them rebuilt from factors,` : 'Preparing the weights';
  notes.push(`${what} takes ${formatCount(foldedMultiplyAdds)} more, once at load in a runtime that folds constants.`);
  if (!isMore && after.multiplyAdds + foldedMultiplyAdds > before.multiplyAdds)
    notes.push('In a runtime that does not, the small model needs more arithmetic than the original.');
  return notes;
}

function notesOn(findings: ReportContents): string[] {
  const { calibration, droppedInputs } = findings;
  const dropped = `${droppedInputs.length} of the weights could be overridden as inputs of the graph, and no longer can.`;
  return [
    ...arithmeticNotes(findings),
    ...(droppedInputs.length > 0 ? [dropped] : []),
    ...(calibration
      ? calibrationNotes(calibration)
      : ['No input was run through the model, so measure its accuracy, or give calibration inputs.']),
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
  /** What a person should know, in sentences. */
  readonly notes: readonly string[];
  readonly #plots: readonly LayerPlots[];

  /** @internal */
  constructor(findings: ReportContents) {
    const { method, layers, skipped, before, after } = findings;
    super(method, layers, skipped, before, after, 'weight');
    this.ratio = before.bytes / after.bytes;
    this.multiplyAddsPer = findings.multiplyAddsPer;
    this.foldedMultiplyAdds = findings.foldedMultiplyAdds;
    this.calibration = findings.calibration;
    this.notes = notesOn(findings);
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

  /** A page that needs no other file, with each layer's singular values and its error against its size. */
  toHtml(title = 'Compressed model'): string {
    return pageOf(title, this, this.#plots);
  }
}
