/** What a program costs, counted from its plan. */

import { WASM_PORTABLE } from '../../src/codegen/cpu/machine.js';
import { peakBytes, planCpu } from '../../src/codegen/cpu/plan.js';
import { multiplyAddsPerRun, workOf } from '../../src/codegen/loop-nest.js';
import { findOrder } from '../../src/plan/search.js';
import { programOf } from '../../src/runtime/compile.js';

/** `points` also counts the loops of kernels that sum nothing. */
export function countsOf(source, inputs, params) {
  const plan = planCpu(programOf(source, { inputs, params }), WASM_PORTABLE, findOrder);
  const { nests: kernels } = plan.schedule;
  const points = kernels.reduce((total, kernel) => total + workOf(kernel), 0);
  return { multiplyAdds: multiplyAddsPerRun(plan.schedule), bytes: peakBytes(plan), points };
}
