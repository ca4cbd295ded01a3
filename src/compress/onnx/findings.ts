/** The figures of a report, from the search and from the nodes that were written. */

import { elementCount } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import type { ModelProto } from '../../onnx/schema.js';
import { frontier } from '../methods/search/allocate.js';
import { describeSites, type Factors, METHODS, ranksOf, rebuilt } from '../methods/search/form.js';
import type { LayerOffer, LayerSearch } from '../methods/search/layer-search.js';
import { type Footprint, relativeError } from '../steps/report.js';
import type { OnnxLayer } from './layers.js';
import type { LayerPlots } from './page.js';
import type { Pair } from './plot.js';
import { bytesOf, type Replacement } from './replacement.js';
import type { Findings, OnnxLayerReport } from './report.js';
import { extentOf, type Shapes } from './shapes.js';
import { unitExtent, wholeMultiplyAdds } from './stages.js';
import { asStored, roundedChannels } from './storage.js';
import { type Constant, isConvolution } from './weights.js';

export interface Outcome {
  readonly layer: OnnxLayer;
  readonly found: Factors;
  readonly replacement?: Replacement;
}

function footprintOf(constant: Constant, shapes: Shapes): Footprint {
  const work = constant.uses.map((use) => wholeMultiplyAdds(use, extentOf(use, shapes) ?? unitExtent(use)));
  return {
    parameters: elementCount(constant.stored.dims),
    bytes: bytesOf(constant),
    multiplyAdds: sumOf(work),
  };
}

function layerReport({ layer, found, replacement }: Outcome, shapes: Shapes): OnnxLayerReport {
  const [{ constant, tensor }, { form, factors }] = [layer, found];
  const [before, channels] = [footprintOf(constant, shapes), roundedChannels(layer, found)];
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
  shapes: Shapes,
  outcomes: readonly Outcome[],
  sizes: Record<'before' | 'after', number>,
): Omit<Findings, 'method' | 'skipped' | 'plots'> {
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
  const pairOf = ({ bytes, loss }: LayerOffer): Pair => [bytes, Math.sqrt(loss)];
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
