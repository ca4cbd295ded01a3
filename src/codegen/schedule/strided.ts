/**
 * A nest as loops and strides, once layouts are known. Every target generates its code from this form. Each access becomes
 * an *address*, an offset and a stride for each loop: in a row-major `x[4, 6]`, `x[i, j + 1]` is `1 + 6 i + j`. Loops are
 * sorted by stride, and neighbors that every access runs through evenly are *coalesced* into one.
 */
import { type Index, type IndexMap, indicesOf, isStrided, volume } from '../../ir/index-map.js';
import { hinted, plus, type Size, sameSize, times } from '../../ir/size.js';
import {
  type Access,
  type Expr,
  expressionsOf,
  isAccess,
  type LoopNest,
  readsOf,
  stridesOf,
  subexpressions,
} from '../loop-nest.js';

/** An axis whose position has to be worked out and checked: it wraps, may leave the axis, or is looked up. */
export interface Irregular {
  readonly position: IndexMap | Access;
  readonly size: Size;
  readonly stride: Size;
}

/** A loop made of several indices along which an access does not move evenly. Digits are outermost first. */
export interface Uneven {
  readonly loop: Index;
  readonly digits: readonly { readonly size: number; readonly stride: Size }[];
}

/** Where an access is, in elements from the start of its buffer: the sum of all these parts. */
export interface Address {
  readonly offset: Size;
  readonly strides: ReadonlyMap<Index, Size>;
  readonly irregular: readonly Irregular[];
  readonly uneven?: Uneven;
}

export interface Loops {
  readonly free: readonly Index[];
  readonly summed: readonly Index[];
  /** For the store and for every read. */
  readonly addresses: ReadonlyMap<Access, Address>;
  /** Loops whose counters are used as numbers, and which therefore stay as they are. */
  readonly pinned: ReadonlySet<Index>;
}

export function addressOf({ buffer, at }: Access): Address {
  const axisStrides = stridesOf(buffer);
  const strides = new Map<Index, Size>();
  const irregular: Irregular[] = [];
  let offset: Size = 0;
  for (let axis = 0; axis < at.length; axis++) {
    const position = at[axis];
    const size = buffer.shape[axis];
    const stride = axisStrides[axis];
    if (isAccess(position) || !isStrided(position, size)) {
      irregular.push({ position, size, stride });
      continue;
    }
    offset = plus(offset, times(position.offset, stride));
    for (const { index, coefficient } of position.terms) {
      strides.set(index, plus(strides.get(index) ?? 0, times(coefficient, stride)));
    }
  }
  return { offset, strides, irregular };
}

export function strideOf(address: Address, loop: Index): Size {
  return address.strides.get(loop) ?? 0;
}

/** Whether one step of `outer` goes exactly as far as all of `inner`. */
export function continues(address: Address, outer: Index, inner: Index): boolean {
  return sameSize(strideOf(address, outer), times(strideOf(address, inner), inner.size));
}

/** Makes one loop of several, given outermost first. Where an access is uneven, they must have fixed sizes. */
export function joinLoops(loops: Loops, members: readonly Index[]): [Loops, Index] {
  const joined = { name: members.map((member) => member.name).join('_'), size: volume(members) };
  const innermost = members[members.length - 1];
  const addresses = new Map<Access, Address>();
  for (const [access, address] of loops.addresses) {
    const strides = new Map(address.strides);
    for (const member of members) strides.delete(member);
    if (members.every((member, at) => at === 0 || continues(address, members[at - 1], member))) {
      if (strideOf(address, innermost) !== 0) strides.set(joined, strideOf(address, innermost));
      addresses.set(access, { ...address, strides });
    } else {
      const digits = members.map((member) => ({ size: member.size as number, stride: strideOf(address, member) }));
      addresses.set(access, { ...address, strides, uneven: { loop: joined, digits } });
    }
  }
  const replace = (list: readonly Index[]): Index[] =>
    list.flatMap((loop) => (loop === innermost ? [joined] : members.includes(loop) ? [] : [loop]));
  return [{ free: replace(loops.free), summed: replace(loops.summed), addresses, pinned: loops.pinned }, joined];
}

/** Joins the loops that every access runs through as if they were one. */
function coalesce(loops: Loops, list: readonly Index[]): Loops {
  const addresses = [...loops.addresses.values()];
  const joins = (outer: Index, inner: Index): boolean =>
    !loops.pinned.has(outer) &&
    !loops.pinned.has(inner) &&
    addresses.every((address) => continues(address, outer, inner));
  const runs: Index[][] = [];
  for (const loop of list) {
    const run = runs.at(-1);
    if (run && joins(run[run.length - 1], loop)) run.push(loop);
    else runs.push([loop]);
  }
  return runs.reduce((joined, run) => (run.length > 1 ? joinLoops(joined, run)[0] : joined), loops);
}

/** Stands for the stride of a loop that does not move an address, so that such loops go outermost. */
const UNMOVED = 2 ** 52;

/** Outermost first, by the first of the addresses that tells two loops apart. */
export function byFallingStride(loops: readonly Index[], addresses: readonly Address[]): Index[] {
  const distance = (address: Address, loop: Index): number => Math.abs(hinted(strideOf(address, loop))) || UNMOVED;
  return [...loops].sort((a, b) =>
    addresses.reduce((sign, address) => sign || distance(address, b) - distance(address, a), 0),
  );
}

/** Free loops are in the order of the store, and summed loops in that of the largest operand. */
export function loopsOf(nest: LoopNest, alsoPinned: readonly Index[] = []): Loops {
  const addresses = new Map([nest.store, ...readsOf(nest)].map((access) => [access, addressOf(access)]));
  const [stored, ...reads] = addresses.values();
  const counted: IndexMap[] = [];
  for (const { irregular } of addresses.values())
    for (const { position } of irregular) if (!isAccess(position)) counted.push(position);
  for (const expr of expressionsOf(nest))
    for (const part of subexpressions(expr)) if (part.kind === 'position') counted.push(part.axis);
  const reach = (address: Address): number => hinted(volume([...address.strides.keys()]));
  reads.sort((a, b) => reach(b) - reach(a));
  const free = stored.irregular.length > 0 ? nest.free : byFallingStride(nest.free, [stored, ...reads]);
  const summed = byFallingStride(nest.summed, reads);
  return coalesce(
    coalesce({ free, summed, addresses, pinned: new Set([...alsoPinned, ...indicesOf(counted)]) }, free),
    summed,
  );
}

/** The loops that move an address. */
export function loopsMoving(address: Address, addresses: Loops['addresses']): Index[] {
  const moving = [...address.strides.keys()];
  if (address.uneven) moving.push(address.uneven.loop);
  for (const { position } of address.irregular) {
    moving.push(
      ...(isAccess(position) ? loopsMoving(addresses.get(position) as Address, addresses) : indicesOf([position])),
    );
  }
  return moving;
}

/** The loops that an expression's value changes along. */
export function loopsOfExpr(expr: Expr, addresses: Loops['addresses']): Set<Index> {
  const own = (part: Expr): Index[] =>
    part.kind === 'load'
      ? loopsMoving(addresses.get(part.access) as Address, addresses)
      : part.kind === 'position'
        ? indicesOf([part.axis])
        : [];
  return new Set([...subexpressions(expr)].flatMap(own));
}
