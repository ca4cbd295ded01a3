/** Compilation without a promise, for the library's own synchronous functions. `eager.ts` chooses the back end. */
import { MATH } from '../codegen/cpu/math/library.js';
import { parseSpec } from '../ir/notation/spec.js';
import { signatureOf } from '../ir/signature.js';
import { findOrder } from '../plan/search.js';
import { checkParams, type NamedValues } from './checks.js';
import { backendKey, startNow } from './eager.js';
import { HostKernel, type Kernel } from './kernel.js';

/** A kernel for a spec. No param may be in a stored type. */
export function compileSync(spec: string, params: NamedValues = {}): Kernel {
  const program = parseSpec(spec);
  const signature = signatureOf(program);
  return new HostKernel(signature, startNow(MATH, program, findOrder), checkParams(signature.param, params));
}

/** Gives a function that gives a kernel for a spec, which is compiled once for each back end that it is wanted on. */
export function lazyKernel(spec: string): () => Kernel {
  const kernels = new Map<string, Kernel>();
  return () => {
    const key = backendKey();
    if (!kernels.has(key)) kernels.set(key, compileSync(spec));
    return kernels.get(key) as Kernel;
  };
}
