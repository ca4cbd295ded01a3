/**
 * Writes a tiled nest as a function of its buffers' addresses and of where its blocks start. Each loop moves a pointer for
 * every access that depends on it. It steps by whole tiles, and then has a copy of its body for the ragged edge: 20
 * indices with a tile of 6 are a loop of three steps, and one step of 2.
 */

import { isPacked } from '../../../base/dtype.js';
import { type Index, indicesOf } from '../../../ir/index-map.js';
import { type Size, times } from '../../../ir/size.js';
import { type Access, type Buffer, buffersOf, type Expr, loadsOf, readsOf, withLookups } from '../../loop-nest.js';
import { loopsMoving, strideOf } from '../../schedule/strided.js';
import type { Blocks } from '../blocking.js';
import { type Code, int, type Variable } from '../code.js';
import { Floats } from '../floats.js';
import { FunctionBuilder } from '../function.js';
import type { TiledNest } from '../routine.js';
import { Addressing, type Cursor, unitOf } from './addressing.js';
import type { ModuleContext } from './context.js';
import { TileWriter } from './tile.js';
import { Transfer } from './transfer.js';

export interface NestFunction {
  readonly fn: FunctionBuilder;
  /** Its parameters: the address of each of these, and then the start of the block of each of those. */
  readonly buffers: readonly Buffer[];
  readonly cut: readonly Index[];
}

type Body = (cursor: Cursor) => void;

class NestWriter {
  readonly fn: FunctionBuilder;
  private readonly addressing: Addressing;
  private readonly floats: Floats;
  private readonly addresses: ReadonlyMap<Buffer, Variable>;
  private readonly starts: ReadonlyMap<Index, Variable>;
  private readonly moving = new Map<Expr, readonly Index[]>();

  constructor(
    private readonly context: ModuleContext,
    private readonly nest: TiledNest,
    private readonly blocks: Blocks,
    { buffers, cut }: Omit<NestFunction, 'fn'>,
  ) {
    const fn = new FunctionBuilder(nest.reduction ? 'reduce' : 'map', nest.vectorBytes);
    this.fn = fn;
    this.addresses = new Map(buffers.map((buffer) => [buffer, fn.param('address', buffer.name || 't')]));
    this.starts = new Map(cut.map((loop) => [loop, fn.param('int', `${loop.name} start`)]));
    this.addressing = new Addressing(context, fn, nest);
    this.floats = new Floats(fn, nest.dtype, context.machine.hasFma);
  }

  write(): void {
    const { nest, floats } = this;
    const accesses = [...new Set([nest.store, ...readsOf(nest)])];
    const summedAccesses = [...new Set(nest.reduction ? loadsOf(nest.reduction.body).flatMap(withLookups) : [])];
    const transfer = new Transfer(floats, this.context.machine, nest, this.addressing, this.addresses);
    const scope = {
      floats,
      math: this.context.math,
      transfer,
      vector: nest.vector,
      loopsOf: (expr: Expr) => this.loopsOf(expr),
    };
    const tile = new TileWriter(nest, scope, (cursor, body) => this.loops(nest.summed, summedAccesses, cursor, body));
    const pointers = new Map(
      accesses.map((access) => [access, this.fn.let(this.corner(access), access.buffer.name || 't')]),
    );
    const cursor = { pointers, counters: this.starts, counts: new Map(), laneOffsets: new Map() };
    this.loops(nest.free, accesses, cursor, (inner) => tile.write(inner));
  }

  private loopsOf(expr: Expr): readonly Index[] {
    let loops = this.moving.get(expr);
    if (loops) return loops;
    if (expr.kind === 'load') loops = loopsMoving(this.addressing.addressOf(expr.access), this.nest.addresses);
    else if (expr.kind === 'apply') loops = expr.args.flatMap((arg) => this.loopsOf(arg));
    else if (expr.kind === 'position') loops = indicesOf([expr.axis]);
    else loops = expr.kind === 'reduced' ? this.nest.free : [];
    loops = [...new Set(loops)];
    this.moving.set(expr, loops);
    return loops;
  }

  /** The pointer to the first element of the block. */
  private corner(access: Access): Code {
    const { addressing } = this;
    const address = addressing.addressOf(access);
    const unit = unitOf(access.buffer);
    const parts = isPacked(access.buffer.dtype) ? [int.of(0)] : [this.addresses.get(access.buffer) as Code];
    if (address.offset !== 0) parts.push(addressing.size(times(address.offset, unit)));
    for (const [loop, start] of address.isLocal ? [] : this.starts) {
      const blockStride = address.blockStrides?.get(loop);
      if (blockStride)
        parts.push(addressing.scaled(int.div(start, int.of(this.blocks.get(loop) as number)), blockStride * unit));
      const panel = address.panels?.get(loop);
      const steps = panel ? int.div(start, int.of(this.nest.tile.get(loop) as number)) : start;
      if (strideOf(address, loop) !== 0)
        parts.push(addressing.scaled(steps, times(panel ?? strideOf(address, loop), unit)));
    }
    return parts.reduce(int.add);
  }

  private loops(loops: readonly Index[], accesses: readonly Access[], cursor: Cursor, body: Body): void {
    if (loops.length === 0) body(cursor);
    else this.loop(loops[0], accesses, cursor, (inner) => this.loops(loops.slice(1), accesses, inner, body));
  }

  /** The steps that a loop takes: whole tiles, and then what is left, which for an open size is not known. */
  private stepsOf(loop: Index): number[] {
    const tile = this.nest.tile.get(loop) ?? 1;
    const { size } = loop;
    const block = this.blocks.get(loop) ?? tile;
    if (typeof size === 'number' && block % tile === 0) return [size >= tile ? tile : 0, size % tile].filter(Boolean);
    const middle = loop === this.nest.vector ? this.floats.lanes : Math.ceil(tile / 2);
    return [...new Set([tile, Math.min(tile, middle), 1])];
  }

  private loop(loop: Index, accesses: readonly Access[], outer: Cursor, body: Body): void {
    const { fn, addressing } = this;
    const steps = this.stepsOf(loop);
    const block = this.blocks.get(loop);
    if (steps.length === 1 && steps[0] === (block ?? loop.size) && typeof loop.size === 'number') {
      body(this.enter(loop, steps[0], accesses, outer));
      return;
    }
    const start = this.starts.get(loop);
    const size = addressing.size(loop.size);
    const next = start && int.add(start, int.of(block as number));
    const end = next ? fn.let(int.min(next, size), 'end') : size;
    const counter = fn.let(start ?? int.of(0), loop.name);
    const moved = accesses.filter((access) => strideOf(addressing.addressOf(access), loop) !== 0);
    const pointers = new Map(outer.pointers);
    for (const access of moved)
      pointers.set(access, fn.let(outer.pointers.get(access) as Variable, access.buffer.name || 't'));
    const cursor = { ...outer, pointers, counters: new Map(outer.counters).set(loop, counter) };

    for (const count of steps) {
      const step = (): void => {
        body(this.enter(loop, count, accesses, cursor));
        fn.set(counter, int.add(counter, int.of(count)));
        for (const access of moved) {
          const pointer = pointers.get(access) as Variable;
          fn.set(pointer, int.add(pointer, addressing.size(this.advance(access, loop, count))));
        }
      };
      const isKnown = !start && typeof loop.size === 'number';
      const last = isKnown ? int.of((loop.size as number) - count) : fn.let(int.sub(end, int.of(count)), 'last');
      if (!isKnown) fn.while(int.lessEqual(counter, last), step);
      else if (count === steps[0] && (loop.size as number) >= 2 * count) fn.doWhile(step, int.lessEqual(counter, last));
      else step();
    }
  }

  private advance(access: Access, loop: Index, count: number): Size {
    const address = this.addressing.addressOf(access);
    const panel = count === this.nest.tile.get(loop) ? address.panels?.get(loop) : undefined;
    return times(panel ?? times(strideOf(address, loop), count), unitOf(access.buffer));
  }

  private enter(loop: Index, count: number, accesses: readonly Access[], cursor: Cursor): Cursor {
    const counts = count > 1 ? new Map(cursor.counts).set(loop, count) : cursor.counts;
    const uneven = accesses.filter((access) => this.addressing.addressOf(access).uneven?.loop === loop);
    if (uneven.length === 0) return { ...cursor, counts };
    const counter = cursor.counters.get(loop);
    const laneOffsets = new Map(uneven.map((access) => [access, this.addressing.laneOffsets(access, counter, count)]));
    return { ...cursor, counts, laneOffsets };
  }
}

export function writeNest(context: ModuleContext, nest: TiledNest, blocks: Blocks): NestFunction {
  const keptApart = readsOf(nest).flatMap((read) => [...(nest.addresses.get(read)?.blockStrides?.keys() ?? [])]);
  const loops = [...new Set([...nest.free, ...nest.summed, ...keptApart])];
  const signature = { buffers: buffersOf(nest), cut: loops.filter((loop) => blocks.has(loop)) };
  const writer = new NestWriter(context, nest, blocks, signature);
  writer.write();
  return { ...signature, fn: writer.fn };
}
