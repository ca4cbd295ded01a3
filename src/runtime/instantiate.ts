/** From a program to a kernel that is ready to run. */
import { checkFixedShapes } from '../codegen/schedule.js';
import { planWasm } from '../codegen/wasm/generate.js';
import { dimSources } from '../ir/dims.js';
import type { DType } from '../ir/dtype.js';
import type { Program } from '../ir/program.js';
import { allocate } from '../ir/tensor.js';
import type { SearchOptions } from '../plan/network.js';
import { findOrder } from '../plan/search.js';
import type { Executable, HostExecutable } from './backend.js';
import { type BaseKernel, checkParams, HostKernel, type Params } from './kernel.js';
import { ReferenceExecutable } from './reference/executable.js';
import { withScales } from './scales.js';
import { inputsOf, NO_DIMS, shapeAt, type Values } from './signature.js';
import { WasmExecutable } from './wasm/executable.js';
import { hostEngine } from './wasm/features.js';

export interface Bindings {
  readonly params?: Values;
  /** State that is not given starts at zero. */
  readonly state?: Values;
}

/** A program with its params checked, and their scales worked in. */
export interface Prepared {
  readonly source: Program;
  readonly program: Program;
  readonly params: Params;
  readonly state: Values;
}

export function prepare(source: Program, { params: values = {}, state = {} }: Bindings): Prepared {
  checkFixedShapes(source);
  dimSources(source);
  const params = checkParams(source, values);
  return { source, program: withScales(source, params.scales), params, state };
}

type KernelClass<E, K> = new (program: Program, scales: Params['scales'], executable: E) => K;

/** Binds the params and the first state. */
export function start<E extends Executable, K extends BaseKernel<E>>(
  { source, params, state }: Prepared,
  executable: E,
  kind: KernelClass<E, K>,
): K {
  const kernel = new kind(source, params.scales, executable);
  try {
    executable.bind(params.data);
    for (const { name, dtype, shape } of inputsOf(source, 'state')) {
      executable.writeState(name, allocate(dtype as DType, shapeAt(shape, NO_DIMS)));
    }
    kernel.setState(state);
    return kernel;
  } catch (error) {
    kernel.dispose();
    throw error;
  }
}

export function referenceKernel(prepared: Prepared): HostKernel {
  return start<HostExecutable, HostKernel>(prepared, new ReferenceExecutable(prepared.program), HostKernel);
}

export function wasmKernel(prepared: Prepared, search: SearchOptions = {}): HostKernel {
  const plan = planWasm(prepared.program, hostEngine(), (network) => findOrder(network, search));
  return start<HostExecutable, HostKernel>(prepared, new WasmExecutable(plan), HostKernel);
}
