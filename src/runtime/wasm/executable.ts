/** Runs a generated module: copies the inputs into the heap, makes one call, and copies the outputs out. */
import type { Placement } from '../../codegen/arena.js';
import { type Buffer, bytesOf } from '../../codegen/kernel.js';
import type { LookupSite } from '../../codegen/wasm/context.js';
import { type WasmPlan, writeWasm } from '../../codegen/wasm/generate.js';
import { BYTES } from '../../ir/dtype.js';
import { EinloomError } from '../../ir/errors.js';
import { lookupError } from '../../ir/lookup-error.js';
import { evaluate, formatShape, type OpenDim, product, type Size } from '../../ir/size.js';
import type { TensorData } from '../../ir/tensor.js';
import { formatBytes } from '../../ir/units.js';
import type { Data, Dims, HostExecutable } from '../backend.js';
import { shapeAt } from '../signature.js';
import { compileModule } from './features.js';
import { type Block, defaultHeap, type Heap, MAX_HEAP_BYTES } from './heap.js';

interface Exports {
  bind(resident: number, arena: number): void;
  run(resident: number, arena: number, ...dims: number[]): void;
  fault?: WebAssembly.Global<'i32'>;
  faultValue?: WebAssembly.Global<'i32'>;
}

/** A buffer that the host fills or reads. */
interface Slot extends Placement {
  readonly buffer: Buffer;
  readonly length: Size;
}

function tooLarge(buffers: readonly Buffer[], bytes: number, dims: Dims): EinloomError {
  const sizeOf = (buffer: Buffer): number => evaluate(bytesOf(buffer), dims);
  const largest = buffers.reduce((most, buffer) => (sizeOf(buffer) > sizeOf(most) ? buffer : most));
  const name = largest.name ? `'${largest.name}'` : 'an intermediate';
  const culprit = `${name}, of shape ${formatShape(shapeAt(largest.shape, dims))}`;
  const need = `This needs ${formatBytes(bytes)} of memory, but WebAssembly has 4 GiB`;
  return new EinloomError('memory', `${need}. The largest tensor is ${culprit}.`);
}

export class WasmExecutable implements HostExecutable {
  private readonly exports: Exports;
  private readonly sites: readonly LookupSite[];
  private readonly resident: Block;
  private readonly dims: readonly OpenDim[];
  private readonly buffers: readonly Buffer[];
  private readonly bindBytes: number;
  private readonly runBytes: Size;
  /** A param that nothing reads has no slot. */
  private readonly params: readonly (Slot | undefined)[];
  private readonly inputs: readonly Slot[];
  private readonly outputs: readonly Slot[];
  private readonly state: ReadonlyMap<string, Slot>;

  constructor(
    plan: WasmPlan,
    private readonly heap: Heap = defaultHeap(),
  ) {
    const { placements, residentBytes, bindBytes, runBytes } = plan.memory;
    const slot = (buffer: Buffer): Slot =>
      ({ ...placements.get(buffer), buffer, length: product(buffer.shape) }) as Slot;
    const given = (role: Buffer['role']): Buffer[] => plan.schedule.inputs.filter((buffer) => buffer.role === role);
    this.params = given('param').map((buffer) => (placements.has(buffer) ? slot(buffer) : undefined));
    this.inputs = given('input').map(slot);
    this.outputs = plan.schedule.outputs.map(slot);
    this.state = new Map(given('state').map((buffer) => [buffer.name, slot(buffer)]));
    [this.dims, this.bindBytes, this.runBytes] = [plan.schedule.dims, bindBytes, runBytes];
    this.buffers = [...placements.keys()].filter((buffer) => buffer.role !== 'scratch');

    const noDims = new Map(this.dims.map((dim) => [dim.name, 0]));
    const least = residentBytes + Math.max(bindBytes, evaluate(runBytes, noDims));
    if (least > MAX_HEAP_BYTES) throw tooLarge(this.buffers, least, noDims);
    const { bytes, sites } = writeWasm(plan);
    const instance = new WebAssembly.Instance(compileModule(bytes), { env: { memory: heap.memory } });
    [this.exports, this.sites] = [instance.exports as unknown as Exports, sites];
    this.resident = heap.allocate(residentBytes, this);
  }

  bind(params: readonly Data[]): void {
    const arena = this.heap.arena(this.bindBytes);
    for (const [at, slot] of this.params.entries()) if (slot) this.write(slot, params[at], arena);
    try {
      this.exports.bind(this.resident.start, arena);
    } catch (error) {
      throw this.explain(error);
    }
  }

  run(inputs: readonly Data[], dims: Dims, out?: readonly (TensorData | undefined)[]): TensorData[] {
    const bytes = evaluate(this.runBytes, dims);
    if (bytes > MAX_HEAP_BYTES) throw tooLarge(this.buffers, bytes, dims);
    const arena = this.heap.arena(bytes);
    for (let at = 0; at < inputs.length; at++) this.write(this.inputs[at], inputs[at], arena, dims);
    try {
      if (dims.size === 0) this.exports.run(this.resident.start, arena);
      else this.exports.run(this.resident.start, arena, ...this.dims.map((dim) => dims.get(dim.name) as number));
    } catch (error) {
      throw this.explain(error, dims);
    }
    return this.outputs.map((slot, at) => this.read(slot, arena, dims, out?.[at]));
  }

  writeState(name: string, data: TensorData): void {
    this.write(this.state.get(name) as Slot, data, 0);
  }

  readState(name: string): TensorData {
    return this.read(this.state.get(name) as Slot, 0);
  }

  dispose(): void {
    this.heap.free(this.resident);
  }

  /** Where a slot starts in the heap's view of its type. */
  private locate({ region, offset, buffer }: Slot, arena: number, dims?: Dims): number {
    const address = (region === 'arena' ? arena : this.resident.start) + evaluate(offset, dims);
    return address / Math.ceil(BYTES[buffer.dtype]);
  }

  private write(slot: Slot, data: Data, arena: number, dims?: Dims): void {
    this.heap.views[slot.buffer.dtype].set(data, this.locate(slot, arena, dims));
  }

  private read(slot: Slot, arena: number, dims?: Dims, into?: TensorData): TensorData {
    const view = this.heap.views[slot.buffer.dtype] as TensorData;
    const start = this.locate(slot, arena, dims);
    const end = start + evaluate(slot.length, dims);
    into?.set(view.subarray(start, end));
    return into ?? view.slice(start, end);
  }

  /** The user's mistake behind a trap, if there is one. */
  private explain(error: unknown, dims?: Dims): unknown {
    const { fault, faultValue } = this.exports;
    if (!fault?.value || !faultValue) return error;
    const { ids, table, size } = this.sites[fault.value - 1];
    fault.value = 0;
    return lookupError(ids, faultValue.value, table, evaluate(size, dims));
  }
}
