/**
 * Refuses work that needs more memory than the machine has. A system may grant so much, and then kill the process when
 * it comes to use it.
 */
import { totalmem } from 'node:os';
import { EinloomError } from '../../base/errors.js';
import { formatBytes } from '../../base/units.js';
import type { CpuPlan } from '../../codegen/cpu/plan.js';
import { bytesOf } from '../../codegen/loop-nest.js';
import type { Port } from '../../ir/signature.js';
import { evaluate, plus, type Size, upperBound } from '../../ir/size.js';
import type { Dims } from '../backend.js';
import { adviceFor, describeBuffer } from '../too-large.js';

export interface MemoryNeeds {
  /** All but the caller's inputs and params. */
  readonly bytes: Size;
  /** The tensors in that, of which an error names the largest. */
  readonly tensors: readonly (Pick<Port, 'name' | 'shape'> & { readonly bytes: Size })[];
}

export function memoryNeeds({ memory, given }: CpuPlan): MemoryNeeds {
  const written = given.run.filter(({ role }) => role !== 'input');
  const own = plus(memory.residentBytes, upperBound(memory.bindBytes, memory.runBytes));
  return {
    bytes: written.map(bytesOf).reduce(plus, own),
    tensors: [...written, ...memory.placements.keys()].map((buffer) => ({
      name: buffer.name,
      shape: buffer.shape,
      bytes: bytesOf(buffer),
    })),
  };
}

let machineBytes: number | undefined;

/** A container may have less than its host. */
function availableBytes(): number {
  machineBytes ??= Math.min(totalmem() || Infinity, process.constrainedMemory?.() || Infinity);
  return machineBytes;
}

export const fitsMachine = ({ bytes }: MemoryNeeds, dims: Dims): boolean => evaluate(bytes, dims) <= availableBytes();

export function checkFitsMachine(needs: MemoryNeeds, dims: Dims): void {
  if (fitsMachine(needs, dims)) return;
  const largest = needs.tensors.reduce((a, b) => (evaluate(b.bytes, dims) > evaluate(a.bytes, dims) ? b : a));
  const problem = `This needs ${formatBytes(evaluate(needs.bytes, dims))} of memory, but the machine has ${formatBytes(availableBytes())}`;
  throw new EinloomError(
    'memory',
    `${problem}. The most goes to ${describeBuffer(largest, dims)}. ${adviceFor(largest, dims)}`,
  );
}
