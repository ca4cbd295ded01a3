/**
 * Writes one register tile: a variable for each vector of sums, the summed loops around their multiply-adds, and then
 * the elementwise work and the stores. A tile of 6 rows by 2 vectors has 12 *positions*, each written out.
 */
import type { Index } from '../../../ir/index-map.js';
import { addedProducts, COMBINE, factorsOf, IDENTITY, loadsOf, type Reduction } from '../../loop-nest.js';
import { bits, type Code, type Variable } from '../code.js';
import type { TiledNest } from '../routine.js';
import type { Cursor, TilePosition } from './addressing.js';
import { applyOp } from './elementwise.js';
import { type NestScope, TileEvaluator } from './evaluator.js';
import { transpose } from './transpose.js';

/** Runs the nest's summed loops, calling `body` for each shape of step that they take. */
export type SumLoops = (cursor: Cursor, body: (cursor: Cursor) => void) => void;

export class TileWriter {
  private readonly isAlongSum: boolean;

  constructor(
    private readonly nest: TiledNest,
    private readonly scope: NestScope,
    private readonly sumLoops: SumLoops,
  ) {
    this.isAlongSum = nest.summed.includes(nest.vector as Index);
  }

  write(cursor: Cursor): void {
    if (this.nest.addresses.get(this.nest.store)?.interleaves) {
      this.rearrange(cursor);
      return;
    }
    const points = this.points(this.nest.free, cursor);
    const sums = this.nest.reduction ? this.reduce(this.nest.reduction, cursor, points) : [];
    const values = new TileEvaluator(this.scope, cursor);
    const pending = new Map<string, Variable[]>();
    for (const [at, point] of points.entries())
      this.store(values, cursor, point, values.at(this.nest.value, point, sums[at]), pending);
  }

  /** Copies a stored weight without decoding it. */
  private rearrange(cursor: Cursor): void {
    const { free, store, value, vector } = this.nest;
    const { transfer } = this.scope;
    const values = new TileEvaluator(this.scope, cursor);
    const along = this.points([vector as Index], cursor);
    for (const corner of this.points(
      free.filter((loop) => loop !== vector),
      cursor,
    )) {
      const points = along.map((point) => new Map([...corner, ...point]));
      const vectors = points.map((point) =>
        transfer.load(loadsOf(value)[0], cursor, point, values.lanesAt(point), true),
      );
      transfer.storeInterleaved(store, cursor, corner, vectors);
    }
  }

  /** The longer side goes outermost: its values then pass through one register, while the shorter side's are held. */
  private points(loops: readonly Index[], { counts }: Cursor): TilePosition[] {
    const stepOf = (loop: Index): number => (loop === this.nest.vector ? this.scope.floats.lanes : 1);
    const steps = (loop: Index): number => Math.ceil((counts.get(loop) as number) / stepOf(loop));
    const rows = loops.filter((loop) => counts.has(loop) && loop !== this.nest.vector);
    const columns = loops.filter((loop) => counts.has(loop) && loop === this.nest.vector);
    const isWide = columns.some((loop) => steps(loop) > rows.reduce((total, row) => total * steps(row), 1));
    let points: TilePosition[] = [new Map()];
    for (const loop of isWide ? [...columns, ...rows] : [...rows, ...columns]) {
      points = points.flatMap((point) =>
        Array.from({ length: steps(loop) }, (_, at) => new Map(point).set(loop, at * stepOf(loop))),
      );
    }
    return points;
  }

  private reduce(reduction: Reduction, start: Cursor, points: readonly TilePosition[]): Variable[] {
    const { floats } = this.scope;
    const vector = this.nest.vector as Index;
    const chains = this.isAlongSum ? Math.ceil((this.nest.tile.get(vector) as number) / floats.lanes) : 1;
    const sums = points.map(() =>
      Array.from({ length: chains }, () => floats.let(floats.constant(IDENTITY[reduction.op]), reduction.op)),
    );
    this.sumLoops(start, (cursor) => {
      const values = new TileEvaluator(this.scope, cursor);
      for (const term of this.points(this.nest.summed, cursor)) {
        const chain = (term.get(vector) ?? 0) / floats.lanes;
        for (const [at, point] of points.entries()) {
          const sum = sums[at][chain];
          floats.fn.set(
            sum,
            this.accumulate(reduction, values, term.size > 0 ? new Map([...point, ...term]) : point, sum),
          );
        }
      }
    });
    return sums.map((parts) => (this.isAlongSum ? this.acrossLanes(reduction.op, parts) : parts[0]));
  }

  private accumulate(reduction: Reduction, values: TileEvaluator, point: TilePosition, sum: Variable): Code {
    const { floats } = this.scope;
    const lanes = this.isAlongSum ? values.lanesAt(point) : floats.lanes;
    const { op } = reduction;
    const products = addedProducts(reduction);
    // A sum of two products goes into the total product by product, each in one instruction.
    if (products) {
      const first = floats.let(this.accumulate({ op, body: products[0] }, values, point, sum));
      return this.accumulate({ op, body: products[1] }, values, point, first);
    }
    const factors = factorsOf(reduction);
    if (lanes === floats.lanes && factors.length === 2 && reduction.op === 'sum') {
      return floats.multiplyAdd(values.at(factors[0], point), values.at(factors[1], point), sum);
    }
    let term = values.at(reduction.body, point);
    if (lanes < floats.lanes) {
      const mask = floats.words((word) => (4 * word < lanes * floats.laneBytes ? -1 : 0));
      term = floats.let(bits.select(mask, term, floats.constant(IDENTITY[reduction.op])));
    }
    return applyOp(floats, COMBINE[reduction.op], [sum, term]);
  }

  /** Combines all lanes of all parts into every lane. */
  private acrossLanes(op: Reduction['op'], parts: readonly Variable[]): Variable {
    const { floats } = this.scope;
    const combine = (a: Variable, b: Variable): Variable => floats.let(applyOp(floats, COMBINE[op], [a, b]));
    let sum = parts.reduce(combine);
    for (let distance = floats.lanes / 2; distance >= 1; distance /= 2)
      sum = combine(sum, floats.let(floats.shuffle(sum, sum, (lane) => lane ^ distance)));
    return sum;
  }

  /** The vectors of a transposed square wait in `pending` until the last of them is known. */
  private store(
    values: TileEvaluator,
    cursor: Cursor,
    point: TilePosition,
    value: Variable,
    pending: Map<string, Variable[]>,
  ): void {
    const { floats, transfer } = this.scope;
    const { store } = this.nest;
    const lanes = values.lanesAt(point);
    const square = values.squareAt(store, point);
    if (!square) {
      transfer.store(store, cursor, point, lanes, value);
      return;
    }
    const corner = new Map(point).set(square.across, square.first);
    const key = [...corner.values()].join();
    const rows = [...(pending.get(key) ?? []), value];
    pending.set(key, rows);
    if (rows.length < square.count) return;
    if (square.count === 2 && transfer.alternates(store)) {
      transfer.storeByTurns(store, cursor, corner, lanes, rows);
      return;
    }
    const columns = transpose(floats, rows);
    for (const [lane, { pointer }] of transfer.elements(store, cursor, corner, lanes).entries()) {
      transfer.storeRun(store.buffer, pointer, [columns[lane]], square.count);
    }
  }
}
