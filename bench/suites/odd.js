/** The same expressions with nearby odd sizes, so that no tile divides them and no tuning to one shape helps. */
import { compare } from '../compare.js';
import { mapValues, parseWorkload, seededRandom, WORKLOADS } from '../data.js';
import { einsumJob } from '../einsum-job.js';
import { loadEinloom } from '../setup.js';

const VARIANTS = ['a', 'b'];
const SPREAD = 0.25;

function perturb(workload, variant, plan) {
  const name = `${workload.name}-odd-${variant}`;
  const random = seededRandom(name);
  const nearbyOdd = (size) => Math.max(3, Math.floor(size * (1 + SPREAD * (2 * random() - 1))) | 1);
  const { terms, sizes } = parseWorkload(workload);
  // A size of 1 is the point of its workload, and stays.
  const odd = mapValues(sizes, (size) => (size === 1 ? 1 : nearbyOdd(size)));
  const shapes = terms.map((term) => term.map((label) => odd[label]));
  const { path, multiplyAdds } = plan(workload.expr, shapes, { objective: 'flops' });
  return { ...workload, name, shapes, path, flops: 2 * multiplyAdds };
}

export async function run(options) {
  const { plan } = await loadEinloom();
  const workloads = WORKLOADS.flatMap((workload) => VARIANTS.map((variant) => perturb(workload, variant, plan)));
  return compare(workloads.map(einsumJob), options);
}
