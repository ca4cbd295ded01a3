/** Looking inside the compiler: checking and printing what each pass leaves. A bundle that runs kernels omits this. */
import { printSpec } from '../../ir/notation/print.js';
import { enforce, verify } from '../../ir/verify.js';
import { type Buffer, expressionsOf, indicesOfAccess, type LoopNest, loadsOf, readsOf, titleOf } from '../loop-nest.js';
import type { Stage } from '../stages.js';
import { bufferNamer, formulaOf } from './formula.js';

const isGiven = ({ role, shape }: Buffer): boolean =>
  role === 'input' || role === 'param' || role === 'state' || role === 'constant' || shape.includes(0);

function verifyNests(nests: readonly LoopNest[]): void {
  const written = new Set<Buffer>();
  const bound = new Set<Buffer>();
  for (const nest of nests) {
    const { store, free, summed, phase, value } = nest;
    const reads = readsOf(nest);
    const accesses = [store, ...reads];
    const loops = new Set([...free, ...summed]);
    const afterSum = [store, ...loadsOf(value)].flatMap(indicesOfAccess);
    const rules = {
      'each axis has one position': accesses.every(({ buffer, at }) => at.length === buffer.shape.length),
      'each index is one of its loops': accesses.flatMap(indicesOfAccess).every((index) => loops.has(index)),
      'loops are distinct': loops.size === free.length + summed.length,
      'only a reduction has summed loops': summed.length === 0 || expressionsOf(nest).length === 2,
      'summed indices stay inside the sum': afterSum.every((index) => free.includes(index)),
      'a buffer is written before it is read': reads.every(({ buffer }) => isGiven(buffer) || written.has(buffer)),
      'a condition is known first': !nest.condition || written.has(nest.condition),
      'a buffer has one writer': store.buffer.role === 'carry' || !written.has(store.buffer),
      'binding reads nothing that varies':
        phase === 'run' ||
        reads.every(({ buffer }) => buffer.isFixed || buffer.role === 'constant' || bound.has(buffer)),
      'a layout orders all the axes': new Set(store.buffer.layout).size === store.buffer.shape.length,
    };
    enforce(rules, () => `The kernel for ${titleOf(store.buffer)}`);
    written.add(store.buffer);
    if (phase === 'bind') bound.add(store.buffer);
  }
}

/** Throws if a pass has left something invalid. */
export function verifyStage(stage: Stage): void {
  try {
    if ('program' in stage) verify(stage.program, stage.source);
    else verifyNests(stage.nests);
  } catch (error) {
    throw new Error(`After the pass '${stage.pass}': ${(error as Error).message}`, { cause: error });
  }
}

function formatNests(nests: readonly LoopNest[]): string {
  const { name } = bufferNamer([]);
  return nests.map((nest) => `${nest.phase}: ${formulaOf(nest, name)}\n`).join('');
}

/** A program as a spec, or nests as formulas, under a comment that names the pass. */
export function formatStage(stage: Stage): string {
  const text = 'program' in stage ? printSpec(stage.program) : formatNests(stage.nests);
  return `# After ${stage.pass}\n${text}`;
}
