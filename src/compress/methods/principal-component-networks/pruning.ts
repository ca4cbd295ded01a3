/** Dropping the outputs that the bases of the next layers make least use of. */

import { EinloomError } from '../../../base/errors.js';
import type { Layer } from '../../../nn/layer.js';
import { layerNamed } from '../../../nn/model.js';
import type { Channels } from '../../../nn/narrowing/channels.js';
import { abs } from '../../../ops/elementwise.js';
import { sum } from '../../../ops/reduce.js';
import { type Components, inputKey } from './components.js';

/** Why a layer's outputs cannot be pruned, if they cannot. It completes "They...". */
function obstacleTo(channels: Channels, layer: Layer, analysed: readonly Layer[]): string | undefined {
  const units = new Set(channels.unitsOf(layer, 'product'));
  const readers = channels.readers.filter((reader) =>
    channels.unitsOf(reader, 'input').some((unit) => units.has(unit)),
  );
  const blind = readers.find((reader) => !analysed.includes(reader));
  const blocked = [...units].map((unit) => channels.obstacleTo(unit)).find(Boolean);
  return (
    blocked ??
    (blind && `are read by '${blind.name}', whose input is not projected`) ??
    (readers.length > 0 ? undefined : 'are read by no layer')
  );
}

/** Refuses widths that cannot be had. */
export function checkWidths(channels: Channels, widths: ReadonlyMap<string, number>, analysed: readonly Layer[]): void {
  const claims = new Map<number, string>();
  for (const [name, width] of widths) {
    const layer = layerNamed(channels.model, name);
    const obstacle = width < layer.outputs && obstacleTo(channels, layer, analysed);
    if (obstacle) throw new EinloomError('argument', `The outputs of '${name}' cannot be pruned: they ${obstacle}.`);
    const units = channels.unitsOf(layer, 'product');
    const rival = units.map((unit) => claims.get(unit)).find((other) => other && widths.get(other) !== width);
    if (rival)
      throw new EinloomError(
        'argument',
        `'${rival}' and '${name}' share their outputs, so \`outputWidths\` must give them one width.`,
      );
    for (const unit of units) claims.set(unit, name);
  }
}

/**
 * A unit scores the sizes of all the entries in its rows of a basis, on average over the distinct bases that read it.
 */
function scoresOf(channels: Channels, components: ReadonlyMap<Layer, Components>): (unit: number) => number {
  const distinct = new Map(
    [...components].map(([layer, { basis }]) => [
      `${inputKey(channels.model, layer)} ${basis.shape}`,
      { layer, basis },
    ]),
  );
  const totals = new Map<number, number>();
  const counts = new Map<number, number>();
  for (const { layer, basis } of distinct.values()) {
    const units = channels.unitsOf(layer, 'input');
    const norms = sum(abs(basis), { axis: 1 }).data;
    for (const [row, unit] of units.entries()) totals.set(unit, (totals.get(unit) ?? 0) + norms[row]);
    for (const unit of new Set(units)) counts.set(unit, (counts.get(unit) ?? 0) + 1);
  }
  return (unit) => (totals.get(unit) ?? 0) / (counts.get(unit) ?? 1);
}

/** The units to drop: for the layers with a width all but so many, and for the others those below `minScore`. */
export function pruned(
  channels: Channels,
  components: ReadonlyMap<Layer, Components>,
  widths: ReadonlyMap<string, number>,
  minScore = 0,
): Set<number> {
  const scoreOf = scoresOf(channels, components);
  const { layers } = channels.model;
  const stays = new Map<number, boolean>();
  for (const layer of [...layers.filter(({ name }) => widths.has(name)), ...layers]) {
    if (obstacleTo(channels, layer, [...components.keys()])) continue;
    const ranked = channels.unitsOf(layer, 'product').toSorted((a, b) => scoreOf(b) - scoreOf(a) || a - b);
    const width = widths.get(layer.name);
    for (const [at, unit] of ranked.entries())
      if (!stays.has(unit)) stays.set(unit, width === undefined ? at === 0 || scoreOf(unit) >= minScore : at < width);
  }
  const reads = channels.readers.map((layer): [string, number[]] => [
    layer.name,
    channels.unitsOf(layer, 'input').flatMap((unit, at) => (stays.get(unit) === false ? [] : at)),
  ]);
  return channels.unread(new Map(reads));
}
