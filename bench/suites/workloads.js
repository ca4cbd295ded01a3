/** The contractions of `workloads.json`, side by side with the peers. */
import { compare } from '../compare.js';
import { WORKLOADS } from '../data.js';
import { einsumJob } from '../einsum-job.js';

export function run(options) {
  return compare(WORKLOADS.map(einsumJob), options);
}
