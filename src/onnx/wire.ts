/** Protobuf messages as plain objects, read and written as a table of their fields says. */
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { concatenate } from '../io/bytes.js';

/** What every message may carry. */
export interface Message {
  /** The fields that the table does not list, with their tags, as they were in the file. */
  unknown?: Uint8Array[];
}

/** Its message is a clause that says what is wrong with the bytes. */
export class Malformed extends Error {}

interface Scalar {
  readonly wire: WireType;
  /** What a plain field holds when the file leaves it out. */
  readonly empty?: unknown;
  read(reader: BinaryReader): unknown;
  write(writer: BinaryWriter, value: never): void;
}

const UTF8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
const { Varint, Bit32, Bit64, LengthDelimited } = WireType;

function readText(reader: BinaryReader): string {
  const bytes = reader.bytes();
  try {
    return UTF8.decode(bytes);
  } catch {
    throw new Malformed('a name in it is not UTF-8');
  }
}

function readNumber(reader: BinaryReader): number {
  const value = reader.int64();
  if (!Number.isSafeInteger(Number(value))) throw new Malformed(`it has a size or a version of ${value}`);
  return Number(value);
}

const SCALARS = {
  string: { wire: LengthDelimited, empty: '', read: readText, write: (to, value: string) => to.string(value) },
  bytes: { wire: LengthDelimited, read: (from) => from.bytes(), write: (to, value: Uint8Array) => to.bytes(value) },
  number: { wire: Varint, empty: 0, read: readNumber, write: (to, value: number) => to.int64(BigInt(value)) },
  bigint: { wire: Varint, read: (from) => BigInt(from.int64()), write: (to, value: bigint) => to.int64(value) },
  float: { wire: Bit32, read: (from) => from.float(), write: (to, value: number) => to.float(value) },
} satisfies Record<string, Scalar>;

/** Long lists of numbers stay in their packed form, since an array of them would take many times the file's size. */
const PACKED = { varints: Varint, floats: Bit32, doubles: Bit64 };

/**
 * A field's number, its type, and whether it is a list or may be absent. A message's type is a function that gives it.
 */
type Field = readonly [
  number: number,
  type: keyof typeof SCALARS | keyof typeof PACKED | (() => Schema<Message>),
  label?: 'repeated' | 'optional',
];

export type Schema<T extends Message> = { readonly [Key in Exclude<keyof T, 'unknown'>]-?: Field };

type Fields = Record<string, unknown> & Message;

/** The limit of Google's own parsers. */
const MAX_DEPTH = 100;
/** Two bytes of a file can be a whole object in memory. */
const MAX_FIELDS = 2 ** 23;

const fieldsOf = (schema: Schema<Message>): [string, Field][] => Object.entries(schema);
const scalarOf = (type: Field[1]): Scalar | undefined => SCALARS[type as keyof typeof SCALARS];

/** A message with these fields, and the others empty. */
export function create<T extends Message>(schema: Schema<T>, fields: Partial<T> = {}): T {
  const message: Fields = {};
  for (const [key, [, type, label]] of fieldsOf(schema)) {
    const empty = label === undefined && typeof type === 'string' ? scalarOf(type)?.empty : undefined;
    if (label === 'repeated') message[key] = [];
    else if (empty !== undefined) message[key] = empty;
  }
  return Object.assign(message, fields) as T;
}

class Decoder {
  private fields = 0;
  private readonly tables = new Map<Schema<Message>, Map<number, [string, Field]>>();

  /** A message that occurs twice is merged, as protobuf has it. */
  message(schema: Schema<Message>, bytes: Uint8Array, depth: number, message: Fields = create<Fields>(schema)): Fields {
    if (depth > MAX_DEPTH) throw new Malformed(`its parts are nested more than ${MAX_DEPTH} deep`);
    const reader = new BinaryReader(bytes);
    const table = this.tableOf(schema);
    const packed = new Map<string, Uint8Array[]>();
    while (reader.pos < reader.len) {
      this.count();
      const start = reader.pos;
      const [number, wire] = reader.tag();
      const [key, field] = table.get(number) ?? [];
      if (!key || !field) {
        reader.skip(wire, number);
        message.unknown ??= [];
        message.unknown.push(bytes.subarray(start, reader.pos));
      } else if (typeof field[1] === 'string' && field[1] in PACKED) {
        if (wire !== LengthDelimited) expectWire(wire, PACKED[field[1] as keyof typeof PACKED], key);
        if (!packed.has(key)) packed.set(key, message[key] ? [message[key] as Uint8Array] : []);
        packed.get(key)?.push(wire === LengthDelimited ? reader.bytes() : reader.skip(wire));
      } else this.field(message, key, field, reader, wire, depth);
    }
    if (reader.pos > reader.len) throw new RangeError();
    for (const [key, parts] of packed) message[key] = parts.length === 1 ? parts[0] : concatenate(parts);
    return message;
  }

  private field(
    into: Fields,
    key: string,
    [, type, label]: Field,
    reader: BinaryReader,
    wire: WireType,
    depth: number,
  ) {
    const store = (value: unknown): void => {
      if (label === 'repeated') (into[key] as unknown[]).push(value);
      else into[key] = value;
    };
    if (typeof type === 'function') {
      expectWire(wire, LengthDelimited, key);
      store(this.message(type(), reader.bytes(), depth + 1, label ? undefined : (into[key] as Fields)));
      return;
    }
    const scalar = scalarOf(type) as Scalar;
    if (label === 'repeated' && wire === LengthDelimited && scalar.wire !== wire) {
      const list = new BinaryReader(reader.bytes());
      for (; list.pos < list.len; this.count()) store(scalar.read(list));
      return;
    }
    expectWire(wire, scalar.wire, key);
    store(scalar.read(reader));
  }

  private count(): void {
    if (++this.fields > MAX_FIELDS) throw new Malformed(`it has more than ${MAX_FIELDS} fields`);
  }

  private tableOf(schema: Schema<Message>): Map<number, [string, Field]> {
    const table = this.tables.get(schema) ?? new Map(fieldsOf(schema).map((entry) => [entry[1][0], entry]));
    this.tables.set(schema, table);
    return table;
  }
}

function expectWire(found: WireType, expected: WireType, key: string): void {
  if (found !== expected) throw new Malformed(`its field '${key}' has the wrong type`);
}

/** The message's bytes fields are views of `bytes`. Any fault in those is a `Malformed`. */
export function decodeMessage<T extends Message>(schema: Schema<T>, bytes: Uint8Array): T {
  try {
    return new Decoder().message(schema, bytes, 0) as T;
  } catch (cause) {
    if (cause instanceof Malformed) throw cause;
    const problem = cause instanceof RangeError ? 'it ends in the middle of a field' : 'it is not valid protobuf';
    throw new Malformed(problem, { cause });
  }
}

/** Adds a message's bytes to `parts`, without copying the large ones, and gives their count. */
function addMessage(schema: Schema<Message>, message: Fields, parts: Uint8Array[]): number {
  let length = 0;
  const add = (bytes: Uint8Array, at = parts.length): void => {
    parts[at] = bytes;
    length += bytes.length;
  };
  const header = (number: number, size: number) =>
    new BinaryWriter().tag(number, LengthDelimited).uint32(size).finish();
  for (const [key, [number, type, label]] of fieldsOf(schema)) {
    for (const value of label === 'repeated' ? (message[key] as unknown[]) : [message[key]]) {
      if (value === undefined) continue;
      if (typeof type === 'function') {
        const at = parts.length++;
        const size = addMessage(type(), value as Fields, parts);
        add(header(number, size), at);
        length += size;
      } else if (type === 'bytes' || type in PACKED) {
        add(header(number, (value as Uint8Array).length));
        add(value as Uint8Array);
      } else {
        const scalar = scalarOf(type) as Scalar;
        const writer = new BinaryWriter();
        if (label || value !== scalar.empty) scalar.write(writer.tag(number, scalar.wire), value as never);
        add(writer.finish());
      }
    }
  }
  for (const bytes of message.unknown ?? []) add(bytes);
  return length;
}

export function encodeMessage<T extends Message>(schema: Schema<T>, message: T): Uint8Array {
  const parts: Uint8Array[] = [];
  addMessage(schema, message as Fields, parts);
  return concatenate(parts);
}

/** How many bytes `encodeMessage` would give. */
export function encodedLength<T extends Message>(schema: Schema<T>, message: T): number {
  return addMessage(schema, message as Fields, []);
}
