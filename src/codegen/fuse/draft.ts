/**
 * A loop nest while fusion builds it. Its expression is a tree of *reads*, each of which asks for a node at some position.
 * A read is open until its node is visited, and is then *resolved*: into a load, or into an operation on further reads.
 */

import type { FloatType } from '../../base/dtype.js';
import type { MapOp } from '../../ir/elementwise.js';
import { type Index, type IndexMap, indexMapKey, indicesOf, numbering, substitute } from '../../ir/index-map.js';
import type { Node } from '../../ir/node.js';
import type { Access, Buffer, Expr, LoopNest, Phase, Reduction } from '../loop-nest.js';

/** An index map, or the read of a node that holds the position. */
export type DraftPosition = IndexMap | NodeRead;

export function isRead(position: DraftPosition): position is NodeRead {
  return 'draft' in position;
}

/** What a read has turned out to be. */
export type Resolution =
  | { readonly kind: 'load'; readonly buffer: Buffer; readonly at: readonly DraftPosition[] }
  | { readonly kind: 'apply'; readonly op: MapOp; readonly args: readonly NodeRead[] }
  | { readonly kind: 'same'; readonly read: NodeRead }
  | Extract<Expr, { kind: 'number' | 'position' | 'reduced' }>;

/**
 * Where in a nest a value is needed: in the stored `value`, in the `body` of the reduction, or as the `position` of a
 * lookup, which must come straight from memory.
 */
export type NestPart = 'value' | 'body' | 'position';

export interface NodeRead {
  readonly draft: Draft;
  readonly node: Node;
  readonly at: readonly DraftPosition[];
  readonly part: NestPart;
  /** How many times the nest would compute the value, were it computed here. */
  readonly evaluations: number;
  /** How many operations lie between this read and the store. */
  readonly depth: number;
  resolution?: Resolution;
}

export class Draft {
  summed: readonly Index[] = [];
  reduction?: { readonly op: Reduction['op']; readonly body: NodeRead };
  value?: NodeRead;
  store: readonly DraftPosition[] = [];
  accumulates = false;
  condition?: Buffer;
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

  /** Splits loops into several, as a reshape needs. Positions made earlier are brought up to date by `current`. */
  split(splits: ReadonlyMap<Index, IndexMap>): void {
    if (splits.size === 0) return;
    this.splits.push(splits);
    const pieces = (index: Index): Index[] =>
      splits.has(index) ? indicesOf([splits.get(index) as IndexMap]) : [index];
    this.free = this.free.flatMap(pieces);
    this.summed = this.summed.flatMap(pieces);
  }

  /** An index map in terms of the loops as they now are. */
  current(map: IndexMap): IndexMap {
    return this.splits.reduce(substitute, map);
  }

  /** Equal for reads that are certain to give the same value. */
  keyOf(read: NodeRead): string {
    const keys = read.at.map((at) =>
      isRead(at) ? `(${at.node.id}${this.keyOf(at)})` : indexMapKey(this.current(at), this.numberOf),
    );
    return `${read.part} ${keys.join(' ')}`;
  }

  finish(): LoopNest {
    const done = new Map<NodeRead, Expr>();
    const access = (buffer: Buffer, at: readonly DraftPosition[]): Access => ({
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
    const expr = (read: NodeRead): Expr => {
      if (!done.has(read)) done.set(read, convert(read.resolution as Resolution));
      return done.get(read) as Expr;
    };
    const { phase, dtype, free, summed, accumulates, condition } = this;
    const reduction = this.reduction && { op: this.reduction.op, body: expr(this.reduction.body) };
    const store = access(this.target, this.store);
    return {
      phase,
      dtype,
      free,
      summed,
      reduction,
      value: expr(this.value as NodeRead),
      store,
      accumulates,
      condition,
    };
  }
}
