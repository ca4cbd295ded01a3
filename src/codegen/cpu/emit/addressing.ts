/** Turns an access, at one point of a tile, into a pointer. */

import { BYTES, isPacked } from '../../../base/dtype.js';
import { type Index, type IndexMap, span } from '../../../ir/index-map.js';
import { atMost, plus, type Size, times } from '../../../ir/size.js';
import { type Access, type Buffer, isAccess, lookupSite } from '../../loop-nest.js';
import type { Irregular, Uneven } from '../../schedule/strided.js';
import { type Code, int, type Pointer, type Variable } from '../code.js';
import type { FunctionBuilder } from '../function.js';
import type { NestAddress, TiledNest } from '../routine.js';
import type { ModuleContext } from './context.js';

/** Where the loops stand on entering a tile. */
export interface Cursor {
  /** The strided part of each address. */
  readonly pointers: ReadonlyMap<Access, Variable>;
  /** A loop that is missing stands at 0. */
  readonly counters: ReadonlyMap<Index, Variable>;
  /** How many indices of each loop this tile covers, where that is more than one. */
  readonly counts: ReadonlyMap<Index, number>;
  /** For an uneven address: the offset of each of the tile's lanes. */
  readonly laneOffsets: ReadonlyMap<Access, readonly (number | Variable)[]>;
}

/** Offsets from the tile's corner. A loop that is missing is at 0. */
export type TilePosition = ReadonlyMap<Index, number>;

export interface Element {
  readonly pointer: Pointer;
  /** True if the element exists. Absent when it always does. */
  readonly guard?: Code;
}

/** Pointers count bytes from the start of memory, or for a packed type, elements from the start of their buffer. */
export function unitOf({ dtype }: Buffer): number {
  return isPacked(dtype) ? 1 : BYTES[dtype];
}

export class Addressing {
  constructor(
    private readonly context: ModuleContext,
    private readonly fn: FunctionBuilder,
    private readonly nest: TiledNest,
  ) {}

  addressOf(access: Access): NestAddress {
    return this.nest.addresses.get(access) as NestAddress;
  }

  size(size: Size): Code {
    return this.context.size(this.fn, size);
  }

  scaled(value: Code, factor: Size): Code {
    return int.mul(value, this.size(factor));
  }

  /** The offsets of `count` lanes along an uneven address, from the vector loop's counter. */
  laneOffsets(access: Access, counter: Variable | undefined, count: number): (number | Variable)[] {
    const { digits } = this.addressOf(access).uneven as Uneven;
    return Array.from({ length: count }, (_, lane) => {
      let known: Size = 0;
      let below = 1;
      const parts: Code[] = [];
      for (const { size, stride } of [...digits].reverse()) {
        const bytes = times(stride, unitOf(access.buffer));
        if (!counter) known = plus(known, times(bytes, Math.floor(lane / below) % size));
        else if (bytes !== 0) {
          const above = int.div(int.add(counter, int.of(lane)), int.of(below));
          parts.push(this.scaled(int.remainder(above, int.of(size)), bytes));
        }
        below *= size;
      }
      return !counter && typeof known === 'number' ? known : this.fn.let(parts.reduce(int.add, this.size(known)));
    });
  }

  /** The value of an index map. */
  position(axis: IndexMap, cursor: Cursor, point: TilePosition): Code {
    let known = axis.offset;
    const parts: Code[] = [];
    for (const { index, coefficient } of axis.terms) {
      known = plus(known, times(coefficient, point.get(index) ?? 0));
      const counter = cursor.counters.get(index);
      if (counter) parts.push(this.scaled(counter, coefficient));
    }
    const value = parts.reduce(int.add, this.size(known));
    if (axis.modulo === undefined) return value;
    const modulo = this.size(axis.modulo);
    return int.remainder(
      atMost(0, span(axis).low) ? value : int.add(int.signedRemainder(value, modulo), modulo),
      modulo,
    );
  }

  /** May emit statements, whose results the pointer and the guard then use. */
  locate(access: Access, cursor: Cursor, point: TilePosition): Element {
    const { strides, irregular, uneven } = this.addressOf(access);
    const unit = unitOf(access.buffer);
    let base: Code = cursor.pointers.get(access) as Variable;
    let offset: Size = 0;
    for (const [loop, at] of point) offset = plus(offset, times(strides.get(loop) ?? 0, at * unit));
    const lane = uneven && cursor.laneOffsets.get(access)?.[point.get(uneven.loop) ?? 0];
    if (typeof lane === 'number') offset = plus(offset, lane);
    else if (lane) base = int.add(base, lane);
    let guard: Code | undefined;
    for (const part of irregular) {
      const position = this.resolve(part, access, cursor, point);
      base = int.add(base, this.scaled(position, times(part.stride, unit)));
      if (isAccess(part.position)) continue;
      const inside = int.isInside(position, this.size(part.size));
      guard = guard === undefined ? inside : int.and(guard, inside);
    }
    return {
      pointer: typeof offset === 'number' ? { base, offset } : { base: int.add(base, this.size(offset)), offset: 0 },
      guard,
    };
  }

  private resolve({ position, size }: Irregular, table: Access, cursor: Cursor, point: TilePosition): Variable {
    if (!isAccess(position)) return this.fn.let(this.position(position, cursor, point));
    const { pointer, guard } = this.locate(position, cursor, point);
    const id = this.fn.let(guard === undefined ? int.load(4, pointer) : int.of(0), 'id');
    if (guard !== undefined) this.fn.if(guard, () => this.fn.set(id, int.load(4, pointer)));
    const fault = this.context.fault(lookupSite(position, table, size), id);
    this.fn.if(int.isOutside(id, this.size(size)), () => this.fn.emit(fault));
    return id;
  }
}
