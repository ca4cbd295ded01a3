/** A kernel while it grows: reads of nodes are resolved one by one, into loads or into further computation. */

import type { FloatType } from '../../base/dtype.js';
import type { MapOp } from '../../ir/elementwise.js';
import { type Index, type IndexMap, indexMapKey, indicesOf, numbering, substitute } from '../../ir/index-map.js';
import type { Node } from '../../ir/node.js';
import type { Access, Buffer, Expr, LoopNest, Phase, Reduction } from '../loop-nest.js';

/** An index map, or the read of a node that holds the position. */
export type Position = IndexMap | Read;

export function isRead(position: Position): position is Read {
  return 'draft' in position;
}

/** What a read has turned out to be. */
export type Resolution =
  | { readonly kind: 'load'; readonly buffer: Buffer; readonly at: readonly Position[] }
  | { readonly kind: 'apply'; readonly op: MapOp; readonly args: readonly Read[] }
  | { readonly kind: 'same'; readonly read: Read }
  | Extract<Expr, { kind: 'number' | 'position' | 'reduced' }>;

/** Where in a kernel a value is needed. A `position` must come straight from memory. */
export type Place = 'value' | 'body' | 'position';

export interface Read {
  readonly draft: Draft;
  readonly node: Node;
  readonly at: readonly Position[];
  readonly place: Place;
  /** How many times the kernel would compute the value, were it computed here. */
  readonly evaluations: number;
  /** How many operations lie between this read and the store. */
  readonly depth: number;
  resolution?: Resolution;
}

export class Draft {
  summed: readonly Index[] = [];
  reduction?: { readonly op: Reduction['op']; readonly body: Read };
  value?: Read;
  store: readonly Position[] = [];
  accumulates = false;
  /** The buffers that it loads from. */
  readonly sources = new Set<Buffer>();
  private readonly splits: ReadonlyMap<Index, IndexMap>[] = [];
  private readonly numberOf = numbering<Index>();

  constructor(
    readonly phase: Phase,
    readonly dtype: FloatType,
    readonly target: Buffer,
    public free: readonly Index[],
  ) {}

  /** Turns loops into nests of loops. Positions made earlier are brought up to date by `current`. */
  split(splits: ReadonlyMap<Index, IndexMap>): void {
    if (splits.size === 0) return;
    this.splits.push(splits);
    const pieces = (index: Index): Index[] =>
      splits.has(index) ? indicesOf([splits.get(index) as IndexMap]) : [index];
    this.free = this.free.flatMap(pieces);
    this.summed = this.summed.flatMap(pieces);
  }

  current(axis: IndexMap): IndexMap {
    return this.splits.reduce(substitute, axis);
  }

  /** Equal for reads that are certain to give the same value. */
  keyOf(read: Read): string {
    const keys = read.at.map((at) =>
      isRead(at) ? `(${at.node.id}${this.keyOf(at)})` : indexMapKey(this.current(at), this.numberOf),
    );
    return `${read.place} ${keys.join(' ')}`;
  }

  finish(): LoopNest {
    const done = new Map<Read, Expr>();
    const access = (buffer: Buffer, at: readonly Position[]): Access => ({
      buffer,
      at: at.map((position) =>
        isRead(position) ? (expr(position) as Expr & { kind: 'load' }).access : this.current(position),
      ),
    });
    const convert = (resolution: Resolution): Expr => {
      switch (resolution.kind) {
        case 'load':
          return { kind: 'load', access: access(resolution.buffer, resolution.at) };
        case 'apply':
          return { kind: 'apply', op: resolution.op, args: resolution.args.map(expr) };
        case 'same':
          return expr(resolution.read);
        case 'position':
          return { kind: 'position', axis: this.current(resolution.axis) };
        default:
          return resolution;
      }
    };
    const expr = (read: Read): Expr => {
      if (!done.has(read)) done.set(read, convert(read.resolution as Resolution));
      return done.get(read) as Expr;
    };
    const { phase, dtype, free, summed, accumulates } = this;
    const reduction = this.reduction && { op: this.reduction.op, body: expr(this.reduction.body) };
    const store = access(this.target, this.store);
    return { phase, dtype, free, summed, reduction, value: expr(this.value as Read), store, accumulates };
  }
}
