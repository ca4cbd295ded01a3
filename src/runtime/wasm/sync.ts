/** Compilation without a promise, for the library's own synchronous functions. */
import { planCpu } from '../../codegen/cpu/plan.js';
import { parseSpec } from '../../ir/notation/spec.js';
import { signatureOf } from '../../ir/signature.js';
import { findOrder } from '../../plan/search.js';
import { checkParams, type NamedValues } from '../checks.js';
import { HostKernel, type Kernel } from '../kernel.js';
import { hostMachine } from './features.js';
import { instantiate } from './jit.js';

/** A kernel for a spec, on one WASM thread. No param may be in a stored type. */
export function compileSync(spec: string, params: NamedValues = {}): Kernel {
  const program = parseSpec(spec);
  const signature = signatureOf(program);
  const executable = instantiate(planCpu(program, hostMachine(), findOrder));
  return new HostKernel(signature, executable, checkParams(signature.param, params));
}
