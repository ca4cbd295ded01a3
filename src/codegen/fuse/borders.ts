/**
 * Takes the tests for borders out of inner loops. A sum that reads a tensor many times through a padded or cyclic index
 * map reads instead a copy that is extended to cover all that the map reaches, so that every position is a plain stride:
 *
 *     y[i] = sum[h](x[i + h - 1] * k[h])
 *     e[j] = x[j - 1];  y[i] = sum[h](e[i + h] * k[h])
 *
 * A table that is looked up many times along an inner axis is copied too, so that its layout can put that axis outermost.
 */

import { isStoredType } from '../../base/dtype.js';
import { affine, indexMapKey, indicesFor, isStrided, plain, span, volume } from '../../ir/index-map.js';
import { formatShape, hinted, minus, plus, product } from '../../ir/size.js';
import { type Buffer, makeBuffer } from '../loop-nest.js';
import { Draft, isRead, type NodeRead, type Resolution } from './draft.js';

/** How many times over the copy must be read to pay for itself. */
const MIN_REUSE = 2;

type Load = Extract<Resolution, { kind: 'load' }>;

export class Borders {
  private readonly copies = new Map<Buffer, Map<string, Buffer>>();

  constructor(private readonly drafts: Map<Buffer, Draft>) {}

  /** The load from a copy that replaces this read of `source`, if a copy pays. */
  stage(read: NodeRead, source: Buffer): Load | undefined {
    if (read.part !== 'body') return undefined;
    const { draft } = read;
    const axes = read.at.map((map) => (isRead(map) ? affine([]) : draft.current(map)));
    const spans = axes.map((map, at) =>
      isRead(read.at[at]) || isStrided(map, source.shape[at]) ? undefined : span(map),
    );
    const looksUpInnerAxis =
      source.role !== 'intermediate' &&
      axes.slice(0, Math.max(0, read.at.findLastIndex(isRead))).some((map) => map.terms.length > 0);
    if (source.shape.includes(0) || !(looksUpInnerAxis || spans.some(Boolean))) return undefined;
    const shape = spans.map((reach, at) => (reach ? plus(minus(reach.high, reach.low), 1) : source.shape[at]));
    const work = hinted(volume([...draft.free, ...draft.summed]));
    if (work === 0 || work < MIN_REUSE * hinted(product(shape))) return undefined;

    const indices = indicesFor(
      shape,
      axes.map((map) => map.terms[0]?.index.name),
    );
    const from = indices.map((index, at) => affine(plain(index).terms, spans[at]?.low, spans[at] && axes[at].modulo));
    const key = `${draft.dtype}${formatShape(shape)}${from.map((map) => indexMapKey(map, () => 0))}`;
    const copies = this.copies.get(source) ?? new Map<string, Buffer>();
    if (!copies.has(key)) {
      const isFixed = source.isFixed && !isStoredType(source.dtype) && shape.every((size) => typeof size === 'number');
      const name = source.name && (looksUpInnerAxis ? source.name : `${source.name}_extended`);
      const buffer = makeBuffer({ name, role: 'intermediate', dtype: draft.dtype, shape, isFixed });
      const copy = new Draft(isFixed ? 'bind' : 'run', draft.dtype, buffer, indices);
      copy.store = indices.map(plain);
      copy.value = { ...read, draft: copy, resolution: { kind: 'load', buffer: source, at: from } };
      copy.sources.add(source);
      this.drafts.set(buffer, copy);
      this.copies.set(source, copies.set(key, buffer));
    }
    const at = axes.map((map, k) => (spans[k] ? affine(map.terms, minus(map.offset, spans[k].low)) : read.at[k]));
    return { kind: 'load', buffer: copies.get(key) as Buffer, at };
  }
}
