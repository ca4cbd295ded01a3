/** Evaluates expressions over one tile. Each value is computed once for all the points that share it. */

import type { Index, IndexMap } from '../../../ir/index-map.js';
import type { Access, Expr } from '../../loop-nest.js';
import { bits, type Variable } from '../code.js';
import type { Floats } from '../floats.js';
import { unitLoop } from '../operands.js';
import type { Cursor, TilePosition } from './addressing.js';
import { applyOp, choose, isComparison, type MathLibrary } from './elementwise.js';
import type { Transfer } from './transfer.js';
import { transpose } from './transpose.js';

/** What the tiles of one nest have in common. */
export interface NestScope {
  readonly floats: Floats;
  readonly math: MathLibrary;
  readonly transfer: Transfer;
  readonly vector: Index | undefined;
  /** The loops that an expression's value changes along. */
  loopsOf(expr: Expr): readonly Index[];
}

/** A block of a tile that is a transpose in memory: consecutive along `across`, while vectors run the other way. */
export interface Square {
  readonly across: Index;
  readonly first: number;
  readonly count: number;
}

export class TileEvaluator {
  private readonly known = new Map<Expr, Map<number, Variable>>();

  constructor(
    private readonly scope: NestScope,
    private readonly cursor: Cursor,
  ) {}

  /** How many lanes of the vector at this point lie inside the tile. */
  lanesAt(point: TilePosition): number {
    const { vector, floats } = this.scope;
    return vector ? Math.min(floats.lanes, (this.cursor.counts.get(vector) ?? 1) - (point.get(vector) ?? 0)) : 1;
  }

  /** `reduced` is the finished sum at this point. */
  at(expr: Expr, point: TilePosition, reduced?: Variable): Variable {
    if (expr.kind === 'reduced') return reduced as Variable;
    if (expr.kind === 'number') return this.scope.floats.constant(expr.value);
    const known = this.known.get(expr) ?? new Map<number, Variable>();
    this.known.set(expr, known);
    const key = this.keyOf(expr, point);
    if (!known.has(key)) known.set(key, this.compute(expr, point, reduced));
    return known.get(key) as Variable;
  }

  /** The square that holds this point, when moving it whole and transposing it beats moving lanes one by one. */
  squareAt(access: Access, point: TilePosition): Square | undefined {
    const { floats, transfer, vector } = this.scope;
    const across = access.buffer.dtype === floats.dtype && unitLoop(transfer.addressing.addressOf(access), vector);
    if (!across) return undefined;
    const first = Math.floor((point.get(across) ?? 0) / floats.lanes) * floats.lanes;
    const count = Math.min(floats.lanes, (this.cursor.counts.get(across) ?? 1) - first);
    return count > 1 && this.lanesAt(point) > 1 ? { across, first, count } : undefined;
  }

  private keyOf(expr: Expr, point: TilePosition): number {
    let key = 0;
    for (const loop of this.scope.loopsOf(expr))
      key = key * (this.cursor.counts.get(loop) ?? 1) + (point.get(loop) ?? 0);
    return key;
  }

  private compute(
    expr: Expr & { kind: 'apply' | 'load' | 'position' },
    point: TilePosition,
    reduced?: Variable,
  ): Variable {
    const { floats, transfer } = this.scope;
    if (expr.kind === 'position') return this.position(expr.axis, point);
    if (expr.kind === 'apply' && expr.op === 'where' && isComparison(expr.args[0])) {
      const test = expr.args[0];
      const branches = expr.args.slice(1);
      const [left, right, a, b] = [...test.args, ...branches].map((arg) => this.at(arg, point, reduced));
      return floats.let(choose(floats, floats.op(test.op, left, right), a, b));
    }
    if (expr.kind === 'apply') {
      const args = expr.args.map((arg) => this.at(arg, point, reduced));
      return floats.let(applyOp(floats, expr.op, args, this.scope.math));
    }
    const square = transfer.alternates(expr.access) ? undefined : this.squareAt(expr.access, point);
    if (square) return this.loadSquare(expr, point, square);
    // What does not change along the vector serves every vector of the tile, however few lanes this one has.
    const isShared = !this.scope.loopsOf(expr).includes(this.scope.vector as Index);
    return transfer.load(expr.access, this.cursor, point, isShared ? 1 : this.lanesAt(point));
  }

  private loadSquare(expr: Expr & { kind: 'load' }, point: TilePosition, { across, first, count }: Square): Variable {
    const { floats, transfer } = this.scope;
    const corner = new Map(point).set(across, first);
    const elements = transfer.elements(expr.access, this.cursor, corner, this.lanesAt(point));
    const rows = elements.map(({ pointer }) => floats.let({ op: 'load', type: floats.dtype, ...pointer, count }));
    const columns = transpose(floats, rows);
    for (let at = 0; at < count; at++) {
      this.known.get(expr)?.set(this.keyOf(expr, new Map(point).set(across, first + at)), columns[at]);
    }
    return columns[(point.get(across) ?? 0) - first];
  }

  private position(axis: IndexMap, point: TilePosition): Variable {
    const { floats, transfer, vector } = this.scope;
    const first = bits.splat(transfer.addressing.position(axis, this.cursor, point));
    const step = bits.splat(
      transfer.addressing.size(axis.terms.find((term) => term.index === vector)?.coefficient ?? 0),
    );
    return floats.let(
      floats.fromInteger(
        bits.add(
          first,
          bits.mul(
            step,
            floats.words((lane) => lane),
          ),
        ),
      ),
    );
  }
}
