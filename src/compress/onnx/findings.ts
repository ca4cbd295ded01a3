/** The figures of a report, from the search and from the nodes that were written. */

import { elementCount } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import type { ModelProto } from '../../onnx/schema.js';
import { describeSites, type FormFactors, METHODS, ranksOf, rebuilt } from '../methods/search/form.js';
import type { LayerOffer, LayerSearch } from '../methods/search/layer-search.js';
import { frontier } from '../steps/allocate.js';
import { type Footprint, type LayerReport, relativeError } from '../steps/report.js';
import type { SkippedLayer } from '../steps/selection.js';
import type { OnnxLayer } from './layers.js';
import type { PlotPoint } from './plot.js';
import { bytesOf, type Replacement } from './replacement.js';
import { extentOf, type ValueShapes } from './shapes.js';
import { unitExtent, wholeMultiplyAdds } from './stages.js';
import { asStored, roundedChannels } from './storage.js';
import { type Constant, isConvolution } from './weights.js';

/** What the page plots for one layer. */
export interface LayerPlots {
  /**
   * Singular values over the greatest: of the outputs against all else, and at the first bond of the form that was
   * chosen.
   */
  readonly plain: readonly number[];
  readonly chosen: readonly number[];
  /** For each method, the least error at each number of bytes. */
  readonly curves: ReadonlyMap<string, readonly PlotPoint[]>;
  readonly choice: PlotPoint;
}

/** Its `format` is a method's name, or `whole`. Its bytes include those of the nodes that it needs. */
export interface OnnxLayerReport extends LayerReport {
  /** `Conv`, `ConvTranspose`, `Gemm`, `MatMul` or `Gather`: that of the first node that uses the weight. */
  readonly operator: string;
  readonly shape: readonly number[];
  /** For people: the parts of the axes that each factor holds, such as `out 32 x in 24 | in 484`. */
  readonly grouping?: string;
  /** Whether the graph forms the whole weight from its factors, and does not only apply them to the activations. */
  readonly rebuilt: boolean;
}

/** How near the small model's outputs are to the original's. */
export interface Fidelity {
  /** Relative, in the Frobenius norm. With several outputs, it is the root mean square of theirs. */
  readonly error: number;
  /** The share of the rows of the first output whose greatest entry is in the same place, if it has such rows. */
  readonly agreement?: number;
}

/** The fidelity is on the inputs that were held back. */
export interface CalibrationReport extends Fidelity {
  /** How many inputs were used to fit, to choose among the results, and only to report. */
  readonly inputs: { readonly fitted: number; readonly choosing: number; readonly heldBack: number };
  readonly epochs: number;
  /** False if distilling did not help on the inputs for choosing, and was therefore undone. */
  readonly distilled: boolean;
  readonly beforeDistilling: Fidelity;
}

/** All that a report is made from. */
export interface ReportContents {
  readonly method: string;
  readonly layers: readonly OnnxLayerReport[];
  readonly skipped: readonly SkippedLayer[];
  readonly before: Footprint;
  readonly after: Footprint;
  readonly multiplyAddsPer: 'example' | 'position';
  readonly foldedMultiplyAdds: number;
  readonly calibration?: CalibrationReport;
  /** The weights that could be overridden as inputs, and no longer can. */
  readonly droppedInputs: readonly string[];
  readonly plots: readonly LayerPlots[];
}

export interface LayerOutcome {
  readonly layer: OnnxLayer;
  readonly found: FormFactors;
  readonly replacement?: Replacement;
}

function footprintOf(constant: Constant, shapes: ValueShapes): Footprint {
  const work = constant.uses.map((use) => wholeMultiplyAdds(use, extentOf(use, shapes) ?? unitExtent(use)));
  return {
    parameters: elementCount(constant.stored.dims),
    bytes: bytesOf(constant),
    multiplyAdds: sumOf(work),
  };
}

function layerReport({ layer, found, replacement }: LayerOutcome, shapes: ValueShapes): OnnxLayerReport {
  const { constant, tensor } = layer;
  const { form, factors } = found;
  const before = footprintOf(constant, shapes);
  const channels = roundedChannels(layer, found);
  const operator = constant.uses[0].node.opType;
  const stored = { form, factors: factors.map((factor, at) => asStored(factor, channels[at])) };
  return {
    name: constant.name,
    operator,
    shape: tensor.shape,
    format: form?.method ?? 'whole',
    ranks: ranksOf(found),
    ...(form && { grouping: describeSites(layer, form, isConvolution(constant.uses[0]) ? 'window' : 'batch') }),
    ...(channels.some(Boolean) && { bits: layer.bits }),
    rebuilt: Boolean(form && replacement?.isRebuilt),
    before,
    after: {
      parameters: sumOf(factors.map(({ data }) => data.length)),
      bytes: bytesOf(constant, replacement),
      multiplyAdds: replacement?.multiplyAdds ?? before.multiplyAdds,
    },
    error: relativeError(tensor, rebuilt(stored, tensor.shape)),
  };
}

/** `sizes` are those of the files. The totals include the weights that were not treated. */
export function figuresOf(
  model: ModelProto,
  weights: readonly Constant[],
  shapes: ValueShapes,
  outcomes: readonly LayerOutcome[],
  sizes: Record<'before' | 'after', number>,
): Omit<ReportContents, 'method' | 'skipped' | 'plots'> {
  const layers = outcomes.map((outcome) => layerReport(outcome, shapes));
  const treated = new Set(outcomes.map(({ layer }) => layer.constant));
  const others = weights.flatMap((constant) => (treated.has(constant) ? [] : footprintOf(constant, shapes)));
  const [before, after] = (['before', 'after'] as const).map((side) => {
    const parts = [...others, ...layers.map((layer) => layer[side])];
    const totalOf = (key: keyof Footprint): number => sumOf(parts.map((part) => part[key]));
    return { parameters: totalOf('parameters'), bytes: sizes[side], multiplyAdds: totalOf('multiplyAdds') };
  });
  const inputs = new Set(model.irVersion < 4 ? [] : model.graph.input.map(({ name }) => name));
  return {
    layers,
    before,
    after,
    multiplyAddsPer: weights.every(({ uses }) => uses.every((use) => extentOf(use, shapes))) ? 'example' : 'position',
    foldedMultiplyAdds: sumOf(outcomes.map(({ replacement }) => replacement?.foldedMultiplyAdds ?? 0)),
    droppedInputs: layers.flatMap(({ name }, at) => (outcomes[at].replacement && inputs.has(name) ? name : [])),
  };
}

export function plotsOf(search: LayerSearch, choice: LayerOffer): LayerPlots {
  const pairOf = ({ bytes, loss }: LayerOffer): PlotPoint => [bytes, Math.sqrt(loss)];
  const curves = METHODS.map((method) => {
    const offers = search.offers.filter(({ form }) => form?.method === method);
    return [method, frontier(offers).map(pairOf)] as const;
  });
  return {
    ...search.spectra(choice.form),
    curves: new Map(curves.filter(([, points]) => points.length > 0)),
    choice: pairOf(choice),
  };
}
