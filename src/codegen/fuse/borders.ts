/**
 * Takes borders out of inner loops. A sum that reads a tensor many times through a padded or cyclic map reads instead
 * a copy that is extended to cover the map's whole span, so that every position is a plain stride. A table
 * that is looked up many times along an inner axis is copied too, so that its layout can put that axis outermost.
 */

import { isStoredType } from '../../base/dtype.js';
import { affine, indexMapKey, indicesFor, isStrided, plain, span, volume } from '../../ir/index-map.js';
import { formatShape, hinted, minus, plus, product } from '../../ir/size.js';
import { type Buffer, makeBuffer } from '../loop-nest.js';
import { Draft, isRead, type Read, type Resolution } from './draft.js';

/** How many times over the copy must be read to pay for itself. */
const MIN_REUSE = 2;

type Load = Extract<Resolution, { kind: 'load' }>;

export class Borders {
  private readonly copies = new Map<Buffer, Map<string, Buffer>>();

  constructor(private readonly drafts: Map<Buffer, Draft>) {}

  stage(read: Read, source: Buffer): Load | undefined {
    if (read.place !== 'body') return undefined;
    const { draft } = read;
    const axes = read.at.map((axis) => (isRead(axis) ? affine([]) : draft.current(axis)));
    const spans = axes.map((axis, at) => (isStrided(axis, source.shape[at]) ? undefined : span(axis)));
    const isAcross =
      source.role !== 'intermediate' &&
      axes.slice(0, Math.max(0, read.at.findLastIndex(isRead))).some((axis) => axis.terms.length > 0);
    if (source.shape.includes(0) || !(isAcross || spans.some(Boolean))) return undefined;
    const shape = spans.map((reach, at) => (reach ? plus(minus(reach.high, reach.low), 1) : source.shape[at]));
    const work = hinted(volume([...draft.free, ...draft.summed]));
    if (work === 0 || work < MIN_REUSE * hinted(product(shape))) return undefined;

    const indices = indicesFor(
      shape,
      axes.map((axis) => axis.terms[0]?.index.name),
    );
    const from = indices.map((index, at) => affine(plain(index).terms, spans[at]?.low, spans[at] && axes[at].modulo));
    const key = `${draft.dtype}${formatShape(shape)}${from.map((axis) => indexMapKey(axis, () => 0))}`;
    const copies = this.copies.get(source) ?? new Map<string, Buffer>();
    if (!copies.has(key)) {
      const isFixed = source.isFixed && !isStoredType(source.dtype) && shape.every((size) => typeof size === 'number');
      const name = source.name && (isAcross ? source.name : `${source.name}_extended`);
      const buffer = makeBuffer({ name, role: 'intermediate', dtype: draft.dtype, shape, isFixed });
      const copy = new Draft(isFixed ? 'bind' : 'run', draft.dtype, buffer, indices);
      copy.store = indices.map(plain);
      copy.value = { ...read, draft: copy, resolution: { kind: 'load', buffer: source, at: from } };
      copy.sources.add(source);
      this.drafts.set(buffer, copy);
      this.copies.set(source, copies.set(key, buffer));
    }
    const at = axes.map((axis, k) => (spans[k] ? affine(axis.terms, minus(axis.offset, spans[k].low)) : read.at[k]));
    return { kind: 'load', buffer: copies.get(key) as Buffer, at };
  }
}
