/** For the methods that narrow and rewire a model: which layers they can treat, and what they did to each. */

import { BYTES } from '../../base/dtype.js';
import type { StoredTensor } from '../../base/tensor.js';
import { sameShape } from '../../ir/size.js';
import type { Data } from '../../nn/batches.js';
import type { Layer } from '../../nn/layer.js';
import { layerNamed, type Model } from '../../nn/model.js';
import type { Channels } from '../../nn/narrowing/channels.js';
import { isUsedElsewhere } from '../../nn/narrowing/rewiring.js';
import { activationsAt, type PassOptions, sumOverBatches } from '../../nn/statistics.js';
import { square, sub } from '../../ops/elementwise.js';
import { gather } from '../../ops/lookup.js';
import { sum } from '../../ops/reduce.js';
import { tensor } from '../../ops/tensor.js';
import { addAll } from '../../ops/totals.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { type Footprint, layerFootprint, type Treatment } from './report.js';
import type { SkippedLayer } from './selection.js';
import { usualObstacle } from './selection.js';

/** A layer that was rewired: its format, and the size and the work of what stands before it. */
export interface Front extends Omit<Footprint, 'bytes'> {
  readonly format: string;
}

/** What a method made of the model whose channels it analysed. */
export interface Narrowed {
  readonly model: Model;
  readonly dropped: ReadonlySet<number>;
  readonly fronts: ReadonlyMap<string, Front>;
}

/** The relative error of the outputs that each layer still has. It includes what earlier layers pass on. */
async function outputErrors(
  channels: Channels,
  { model, dropped }: Narrowed,
  names: readonly string[],
  data: Data,
  options: PassOptions,
): Promise<number[]> {
  if (names.length === 0) {
    options.onProgress?.({ done: 1, total: 1 });
    return [];
  }
  const energy = (parts: readonly Traced[]): Traced => addAll(parts.map((part) => sum(square(part))));
  const measure = (inputs: Record<string, Traced>): Record<string, Traced> => {
    const entries = names.flatMap((name) => {
      const layer = layerNamed(channels.model, name);
      const ids = tensor(channels.remaining(layer, 'product', dropped), { dtype: 'i32' });
      const exact = activationsAt(channels.model, inputs, layer, 'output').map((y) => gather(y, ids, { axis: -1 }));
      const errors = activationsAt(model, inputs, layer, 'output').map((y, use) => sub(y, exact[use]));
      return [
        [`${name}:error`, energy(errors)],
        [`${name}:whole`, energy(exact)],
      ];
    });
    return Object.fromEntries(entries);
  };
  const totals = await sumOverBatches(model, data, measure, options);
  return names.map((name) => Math.sqrt(totals[`${name}:error`].data[0] / totals[`${name}:whole`].data[0] || 0));
}

/** A layer that a method passed over is still treated if it lost channels along with another. */
export async function treatmentsOf(
  channels: Channels,
  narrowed: Narrowed,
  passedOver: readonly SkippedLayer[],
  data: Data,
  options: PassOptions,
): Promise<{ treated: Treatment[]; skipped: SkippedLayer[]; errorOf: 'output' }> {
  const { model, fronts } = narrowed;
  const changed = model.layers.filter(
    ({ name, shape }) => fronts.has(name) || !sameShape(shape, layerNamed(channels.model, name).shape),
  );
  const names = changed.map(({ name }) => name);
  const errors = await outputErrors(channels, narrowed, names, data, options);
  const treated = changed.map(({ name, inputs, outputs }, at) => {
    const own = layerFootprint(model, name);
    const { format = 'narrowed', parameters = 0, multiplyAdds = 0 } = fronts.get(name) ?? {};
    const after = {
      parameters: own.parameters + parameters,
      bytes: own.bytes + BYTES.f32 * parameters,
      multiplyAdds: own.multiplyAdds + multiplyAdds,
    };
    return { name, format, ranks: [inputs, outputs], error: errors[at], after };
  });
  return { treated, skipped: passedOver.filter(({ name }) => !names.includes(name)), errorOf: 'output' };
}

/** Why a layer cannot be rewired, if it cannot. */
export function rewiringObstacle(model: Model, layer: Layer): string | undefined {
  const usual = usualObstacle(layer);
  const { parameters, structure } = layer;
  if (usual) return usual;
  if (structure !== 'dense') return `its weight is already ${structure}`;
  const value = model.parameters[parameters[0]] as StoredTensor;
  if (parameters.length > 1 || value.scale || value.dtype?.startsWith('i'))
    return 'its weight is quantized or computed';
  return isUsedElsewhere(model, parameters[0], layer, 'input', 'product') ? 'its weight is tied to another' : undefined;
}
