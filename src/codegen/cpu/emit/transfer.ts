/** Loads and stores of one vector: whole where its lanes lie side by side, and lane by lane where they do not. */

import type { StoredType } from '../../../base/dtype.js';
import { type Index, indicesOf } from '../../../ir/index-map.js';
import { type Access, type Buffer, isAccess } from '../../loop-nest.js';
import { loopsMoving, strideOf } from '../../schedule/strided.js';
import { type Code, int, type MemoryAccess, type Pointer, type Variable } from '../code.js';
import type { Floats } from '../floats.js';
import type { Machine } from '../machine.js';
import { isAlternating, slotsOf } from '../operands.js';
import type { TiledNest } from '../routine.js';
import { type Addressing, type Cursor, type Element, type TilePosition, unitOf } from './addressing.js';
import { after, BufferReader, encode, rawBytes, rawLanes } from './convert.js';
import { interleave } from './interleaved.js';

/** How the lanes of an access lie. `bordered` ones are consecutive except where they wrap or leave an axis. */
type Spread = 'same' | 'consecutive' | 'bordered' | 'apart';

export class Transfer {
  private readonly spreads = new Map<Access, Spread>();

  constructor(
    private readonly floats: Floats,
    private readonly machine: Machine,
    private readonly nest: TiledNest,
    readonly addressing: Addressing,
    private readonly starts: ReadonlyMap<Buffer, Variable>,
  ) {}

  /** `lanes` is how many are wanted. The others hold anything. */
  load(access: Access, cursor: Cursor, point: TilePosition, lanes: number, isRaw = false): Variable {
    const { floats } = this;
    const { name } = access.buffer;
    const { interleaves } = this.addressing.addressOf(access);
    if (interleaves) return floats.let(this.loadSlot(access, interleaves, cursor, point), name);
    const reader = this.readerOf(access.buffer, isRaw);
    const byLane = (): Code => reader.decode(this.loadLanes(reader, this.elements(access, cursor, point, lanes)));
    const spread = lanes === 1 ? 'same' : this.spreadOf(access);
    if (lanes > 1 && this.alternates(access)) return floats.let(this.loadAlternate(access, cursor, point, lanes), name);
    if (spread === 'apart') return floats.let(byLane(), name);

    const { pointer, guard } =
      spread === 'bordered'
        ? this.interior(access, cursor, point, lanes)
        : this.addressing.locate(access, cursor, point);
    const whole = (): Code => (spread === 'same' ? reader.decode([reader.splat(pointer)]) : reader.run(pointer, lanes));
    if (guard === undefined) return floats.let(whole(), name);
    const value = floats.let(floats.constant(0));
    const border = spread === 'bordered' ? (): void => floats.fn.set(value, byLane()) : undefined;
    floats.fn.if(guard, () => floats.fn.set(value, whole()), border);
    return value;
  }

  store(access: Access, cursor: Cursor, point: TilePosition, lanes: number, value: Code): void {
    const raw = encode(this.floats, value, access.buffer.dtype);
    const byLane = (): void => this.storeLanes(access.buffer, this.elements(access, cursor, point, lanes), raw);
    const spread = lanes === 1 ? 'consecutive' : this.spreadOf(access);
    if (spread === 'consecutive') {
      const { pointer, guard } = this.addressing.locate(access, cursor, point);
      this.when(guard, () => this.storeRun(access.buffer, pointer, raw, lanes));
    } else if (spread === 'bordered') {
      const { pointer, guard } = this.interior(access, cursor, point, lanes);
      this.floats.fn.if(guard as Code, () => this.storeRun(access.buffer, pointer, raw, lanes), byLane);
    } else {
      byLane();
    }
  }

  /** Whether an access takes every other element, and so can be moved in whole vectors that are shuffled. */
  alternates(access: Access): boolean {
    return (
      access.buffer.dtype === this.floats.dtype && isAlternating(this.addressing.addressOf(access), this.nest.vector)
    );
  }

  /** Stores two vectors by turns, for an access that alternates. `point` is that of the first. */
  storeByTurns(access: Access, cursor: Cursor, point: TilePosition, lanes: number, [a, b]: readonly Variable[]): void {
    const { floats } = this;
    const { pointer } = this.addressing.locate(access, cursor, point);
    for (let first = 0; first < 2 * lanes; first += floats.lanes) {
      const mixed = floats.let(floats.shuffle(a, b, (lane) => (lane % 2) * floats.lanes + ((first + lane) >> 1)));
      const count = Math.min(floats.lanes, 2 * lanes - first);
      this.storeRun(access.buffer, after(pointer, first * floats.laneBytes), [mixed], count);
    }
  }

  /** Stores raw vectors of a stored type, which are all those of a tile at one point of the other loops. */
  storeInterleaved(access: Access, cursor: Cursor, corner: TilePosition, vectors: readonly Code[]): void {
    const type = this.addressing.addressOf(access).interleaves as StoredType;
    const slots = slotsOf(type);
    for (let first = 0; first < vectors.length; first += slots) {
      const value = interleave(this.floats, type, vectors.slice(first, first + slots));
      this.emitStore({ op: 'store', ...this.wordsAt(access, cursor, corner, first / slots), value });
    }
  }

  /** Stores the first `lanes` lanes side by side, and not a byte more. */
  storeRun({ dtype }: Buffer, start: Pointer, raw: readonly Code[], lanes: number): void {
    const { vectorBytes } = this.floats.fn;
    const perVector = vectorBytes / rawBytes(dtype);
    for (const [at, vector] of raw.entries()) {
      const count = Math.min(perVector, lanes - at * perVector);
      if (count <= 0) break;
      const place = { type: rawLanes(dtype), ...after(start, at * vectorBytes), count };
      const value = this.nest.accumulates ? this.floats.let(this.sum(dtype, { op: 'load', ...place }, vector)) : vector;
      this.emitStore({ op: 'store', ...place, value });
    }
  }

  /** The element of each lane. */
  elements(access: Access, cursor: Cursor, point: TilePosition, lanes: number): Element[] {
    return Array.from({ length: lanes }, (_, lane) => this.addressing.locate(access, cursor, this.atLane(point, lane)));
  }

  /** The two loads overlap, so that the second ends at the last element that is wanted and reads nothing beyond. */
  private loadAlternate(access: Access, cursor: Cursor, point: TilePosition, lanes: number): Code {
    const { floats } = this;
    const { pointer } = this.addressing.locate(access, cursor, point);
    const span = 2 * lanes - 1;
    const count = Math.min(span, floats.lanes);
    const shift = span - count;
    const load = (start: number): Variable =>
      floats.let({ op: 'load', type: floats.dtype, ...after(pointer, start * floats.laneBytes), count });
    const low = load(0);
    const source = (lane: number): number => (2 * lane < count ? 2 * lane : floats.lanes + 2 * lane - shift);
    return floats.shuffle(low, shift > 0 ? load(shift) : low, (lane) => (lane < lanes ? source(lane) : 0));
  }

  private readerOf(buffer: Buffer, isRaw = false, type = buffer.dtype): BufferReader {
    return new BufferReader(this.floats, this.machine, type, this.starts.get(buffer) as Variable, isRaw);
  }

  /** Where a tile's vector of words lies, by its number. */
  private wordsAt(access: Access, cursor: Cursor, point: TilePosition, number: number): Omit<MemoryAccess, 'op'> {
    const { lanes } = this.floats;
    const { pointer } = this.addressing.locate(
      access,
      cursor,
      new Map(point).set(this.nest.vector as Index, number * lanes),
    );
    return { type: 'i32', ...pointer, count: lanes };
  }

  /** Loading the words again for each slot is free, and saves a register. */
  private loadSlot(access: Access, type: StoredType, cursor: Cursor, point: TilePosition): Code {
    const vector = (point.get(this.nest.vector as Index) ?? 0) / this.floats.lanes;
    const words = this.wordsAt(access, cursor, point, Math.floor(vector / slotsOf(type)));
    return this.readerOf(access.buffer, false, type).slot({ op: 'load', ...words }, vector % slotsOf(type));
  }

  private emitStore(access: MemoryAccess): void {
    this.floats.fn.emit({ kind: 'store', access });
  }

  private atLane(point: TilePosition, lane: number): TilePosition {
    const vector = this.nest.vector as Index;
    return lane === 0 ? point : new Map(point).set(vector, (point.get(vector) ?? 0) + lane);
  }

  private spreadOf(access: Access): Spread {
    if (!this.spreads.has(access)) this.spreads.set(access, this.findSpread(access));
    return this.spreads.get(access) as Spread;
  }

  private findSpread(access: Access): Spread {
    const address = this.addressing.addressOf(access);
    const vector = this.nest.vector as Index;
    const stride = strideOf(address, vector);
    const moved = address.irregular.filter(({ position }) =>
      (isAccess(position)
        ? loopsMoving(this.addressing.addressOf(position), this.nest.addresses)
        : indicesOf([position])
      ).includes(vector),
    );
    if (address.uneven?.loop === vector) return 'apart';
    if (moved.length === 0) return stride === 0 ? 'same' : stride === 1 ? 'consecutive' : 'apart';
    const [{ position, stride: axisStride }] = moved;
    const isUnit =
      !isAccess(position) && position.terms.some((term) => term.index === vector && term.coefficient === 1);
    return moved.length === 1 && stride === 0 && axisStride === 1 && isUnit ? 'bordered' : 'apart';
  }

  /** The first lane's element, guarded by the test that all the lanes exist and follow it. */
  private interior(access: Access, cursor: Cursor, point: TilePosition, lanes: number): Element {
    const [first, last] = [0, lanes - 1].map((lane) =>
      this.addressing.locate(access, cursor, this.atLane(point, lane)),
    );
    const distance = (lanes - 1) * unitOf(access.buffer) - last.pointer.offset + first.pointer.offset;
    const follows = int.equal(int.sub(last.pointer.base, first.pointer.base), int.of(distance));
    return { pointer: first.pointer, guard: int.and(int.and(first.guard as Code, last.guard as Code), follows) };
  }

  private loadLanes(reader: BufferReader, elements: readonly Element[]): Variable[] {
    const { perVector } = reader;
    const { floats } = this;
    const raw: Variable[] = [];
    for (const [lane, { pointer, guard }] of elements.entries()) {
      const isFirst = lane % perVector === 0;
      if (isFirst) raw.push(floats.let(guard === undefined ? reader.splat(pointer) : reader.zero()));
      if (isFirst && guard === undefined) continue;
      const into = raw[raw.length - 1];
      this.when(guard, () => floats.fn.set(into, reader.lane(pointer, into, lane % perVector)));
    }
    return raw;
  }

  /** One after another, so that lanes which add to the same element all count. */
  private storeLanes({ dtype }: Buffer, elements: readonly Element[], raw: readonly Code[]): void {
    const perVector = this.floats.fn.vectorBytes / rawBytes(dtype);
    for (const [lane, { pointer, guard }] of elements.entries()) {
      const vector = raw[Math.floor(lane / perVector)];
      const place = { type: rawLanes(dtype), ...pointer };
      const value = this.nest.accumulates ? this.sum(dtype, { op: 'loadSplat', ...place }, vector) : vector;
      this.when(guard, () => this.emitStore({ op: 'storeLane', ...place, value, lane: lane % perVector }));
    }
  }

  private sum(dtype: Buffer['dtype'], a: Code, b: Code): Code {
    return this.floats.as(dtype === 'f64' ? 'f64' : 'f32').op('add', a, b);
  }

  private when(guard: Code | undefined, emit: () => void): void {
    if (guard === undefined) emit();
    else this.floats.fn.if(guard, emit);
  }
}
