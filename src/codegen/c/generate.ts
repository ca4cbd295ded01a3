/** From a plan to C functions. A host adds the code that calls them: see `runtime/native` and `library.ts`. */
import type { LookupSite } from '../../ir/lookup-error.js';
import type { MathLibrary } from '../cpu/emit/elementwise.js';
import { writeCode } from '../cpu/emit/entries.js';
import type { MachineName } from '../cpu/machine.js';
import type { CpuPlan } from '../cpu/plan.js';
import type { Routine } from '../cpu/routine.js';
import { bufferNamer, formulaOf } from '../explain/formula.js';
import { baseOf } from '../loop-nest.js';
import type { BlockedLoop } from '../schedule/blocks.js';
import type { RunningOrder } from '../schedule/repeats.js';
import { FunctionPrinter } from './functions.js';

/** The two regions of memory must each start at a multiple of this, and have this many bytes to spare at their end. */
export const REGION_ALIGNMENT = 64;

/**
 * Static functions, by name. Each takes `(struct call *call, char *resident, char *arena)`, where `call->tensors` has
 * the addresses of the plan's `given` buffers for its phase, and a step also takes a task and a thread. Each returns 1
 * if a lookup has failed, and otherwise 0.
 */
export interface CFunctions {
  readonly text: string;
  readonly bind: string;
  readonly run?: string;
  readonly steps?: readonly { readonly name: string; readonly loops: readonly BlockedLoop[] }[];
  /** With `steps`: the order to run them in. */
  readonly order?: RunningOrder;
  readonly sites: readonly LookupSite[];
}

/** Without `isForPeople`, the text holds nothing that the user wrote. */
export function writeC(plan: CpuPlan, math: MathLibrary, isForPeople: boolean): CFunctions {
  const { name } = bufferNamer([...plan.schedule.inputs, ...plan.schedule.outputs]);
  const describe = ({ source, isPacking }: Routine): string =>
    isPacking ? 'Lays an operand out for its tiles.' : formulaOf(source, (buffer) => name(baseOf(buffer)));
  const code = writeCode(plan, math, isForPeople ? describe : undefined);
  const printer = new FunctionPrinter(plan.machine.name as MachineName, isForPeople);
  const bind = printer.entry(code.bind);
  const run = code.run && printer.entry(code.run);
  const steps = code.steps?.map(({ fn, loops }) => ({ name: printer.entry(fn), loops }));
  return { text: printer.text(), bind, run, steps, order: code.order, sites: code.sites };
}
