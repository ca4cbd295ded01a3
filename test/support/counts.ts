/** What a program costs, counted from its plan. */
import { multiplyAddsPerRun, workOf } from '../../src/codegen/loop-nest.js';
import { PORTABLE } from '../../src/codegen/wasm/engine.js';
import { peakBytes, planWasm } from '../../src/codegen/wasm/generate.js';
import { findOrder } from '../../src/plan/search.js';
import { programOf } from '../../src/runtime/compile.js';

/** `points` also counts the loops of kernels that sum nothing. */
export function countsOf(source, inputs, params) {
  const plan = planWasm(programOf(source, { inputs, params }), PORTABLE, findOrder);
  const { nests: kernels } = plan.schedule;
  const points = kernels.reduce((total, kernel) => total + workOf(kernel), 0);
  return { multiplyAdds: multiplyAddsPerRun(plan.schedule), bytes: peakBytes(plan), points };
}
