/** Adapters: a frozen weight plus an update that starts at zero and has few parameters. */

import { EinloomError } from '../../base/errors.js';
import { checkCount, checkOptions } from '../../base/options.js';
import { einsum } from '../../ops/einsum.js';
import { matmul } from '../../ops/products.js';
import { full, zeros } from '../../ops/tensor.js';
import { restructure } from '../create.js';
import type { Model } from '../model.js';
import { adapterParameters } from '../overlay.js';
import type { Scope } from '../scope.js';
import { denseWeight, type Structure } from '../structure.js';
import { type AdapterUpdate, adapter, added, fixed, kaiming, type MatrixShape, modulated } from './adapters/adapter.js';

export { type TeraOptions, teraWeight } from './adapters/tera.js';

/** The options of `loraWeight`, `veraWeight` and `hiraWeight`. */
export interface AdapterOptions {
  /** The inner size of the update's two factors. */
  rank: number;
}

/** The first value of the scales between VeRA's two factors. */
const VERA_INNER_SCALE = 0.1;

function rankOf(options: AdapterOptions, caller: string): number {
  checkOptions(options, ['rank'], caller);
  checkCount(options.rank ?? null, 1, 'rank');
  return options.rank;
}

const lowRankUpdate =
  (rank: number) =>
  (scope: Scope, { rows, columns }: MatrixShape): AdapterUpdate => ({
    whole: matmul(scope.parameter('down', kaiming([rows, rank])), scope.parameter('up', zeros([rank, columns]))),
  });

/**
 * An adapter for fine-tuning, LoRA: the trained weight plus a product of two thin matrices, `base + down up`. It trains
 * `rank * (inputs + outputs)` numbers.
 *
 * @param options The `rank` of the update.
 * @example
 * const inputs = { x: [1, 64] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64 }) }), { inputs });
 * const adapted = await restructure(model, { fc: loraWeight({ rank: 4 }) });
 * freezeExceptAdapters(adapted).count().parameters; // => 512
 */
export function loraWeight(options: AdapterOptions): Structure {
  const rank = rankOf(options, 'loraWeight');
  return adapter(`LoRA ${rank}`, { family: 'loraWeight', options }, lowRankUpdate(rank), added);
}

/**
 * An adapter for fine-tuning, HiRA: `base + base * (down up)`, entry by entry, so that LoRA's parameters give an update
 * of high rank.
 *
 * @param options The `rank` of the two factors.
 * @example
 * const inputs = { x: [1, 64] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64 }) }), { inputs });
 * const adapted = await restructure(model, { fc: hiraWeight({ rank: 4 }) });
 * freezeExceptAdapters(adapted).count().parameters; // => 512
 */
export function hiraWeight(options: AdapterOptions): Structure {
  const rank = rankOf(options, 'hiraWeight');
  return adapter(`HiRA ${rank}`, { family: 'hiraWeight', options }, lowRankUpdate(rank), modulated);
}

/**
 * An adapter for fine-tuning, VeRA: LoRA with frozen random factors, shared by the layers that they fit. It trains
 * `rank + outputs` scales.
 *
 * @param options The `rank` of the random factors.
 * @example
 * const inputs = { x: [1, 64] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64 }) }), { inputs });
 * const adapted = await restructure(model, { fc: veraWeight({ rank: 16 }) });
 * freezeExceptAdapters(adapted).count().parameters; // => 80
 */
export function veraWeight(options: AdapterOptions): Structure {
  const rank = rankOf(options, 'veraWeight');
  const update = (scope: Scope, { rows, columns }: MatrixShape): AdapterUpdate => {
    const shared = scope.root.at('vera');
    const whole = einsum(
      'ir,r,rj,j->ij',
      fixed(shared, `down${rows}x${rank}`, kaiming([rows, rank])),
      scope.parameter('innerScale', full([rank], VERA_INNER_SCALE)),
      fixed(shared, `up${rank}x${columns}`, kaiming([rank, columns])),
      scope.parameter('outputScale', zeros([columns])),
    );
    return { whole };
  };
  return adapter(`VeRA ${rank}`, { family: 'veraWeight', options }, update, added);
}

/**
 * A model in which nothing but the adapters trains.
 *
 * @param model One in which `restructure` has given some layers adapters.
 * @example
 * const inputs = { x: [1, 64] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64 }) }), { inputs });
 * const adapted = await restructure(model, { fc: loraWeight({ rank: 2 }) });
 * freezeExceptAdapters(adapted).count().parameters; // => 256
 */
export function freezeExceptAdapters<Input extends string, Output extends string>(
  model: Model<Input, Output>,
): Model<Input, Output> {
  const own = new Set(model.layers.flatMap(adapterParameters));
  if (own.size === 0) throw new EinloomError('argument', 'The model has no adapters. Attach them with `restructure`.');
  return model.with({
    frozen: Object.keys(model.parameters).filter((name) => !own.has(name) || model.frozen.includes(name)),
  });
}

/**
 * A model in which each adapted layer is dense again, with its update added in. What else was frozen stays so.
 *
 * @param model One with adapters, usually after `fit`.
 * @example
 * const inputs = { x: [1, 64] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64 }) }), { inputs });
 * const adapted = await restructure(model, { fc: loraWeight({ rank: 2 }) });
 * (await mergeAdapters(adapted)).layers[0].structure; // => 'dense'
 */
export function mergeAdapters<Input extends string, Output extends string>(
  model: Model<Input, Output>,
): Promise<Model<Input, Output>> {
  const adapted = model.layers.filter((layer) => adapterParameters(layer).length > 0);
  return restructure(model, Object.fromEntries(adapted.map(({ name }) => [name, denseWeight()])));
}
