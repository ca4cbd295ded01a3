/** Random contractions, in the form of `workloads.json`. */
import { product, seededRandom } from './data.js';

const LETTERS = 'abcdefghijklmnopqrstuvwxyz';
const MAX_RANK = 5;
/** Of all operands and the result together: 64 MB. */
const MAX_ELEMENTS = 2 ** 24;

function shuffled(items, random) {
  return items
    .map((item) => [random(), item])
    .sort(([a], [b]) => a - b)
    .map(([, item]) => item);
}

/** A connected network, with some free, batch and lone summed indices, and every order of axes equally likely. */
function randomTerms(count, random) {
  const below = (limit) => Math.floor(random() * limit);
  const [terms, output] = [Array.from({ length: count }, () => []), []];
  let labels = 0;
  const add = (owners, isKept) => {
    if (owners.some((at) => terms[at].length === MAX_RANK) || (isKept && output.length === MAX_RANK)) return;
    for (const at of new Set(owners)) terms[at].push(LETTERS[labels]);
    if (isKept) output.push(LETTERS[labels]);
    labels++;
  };
  for (let at = 1; at < count; at++) add([at, below(at)], false);
  for (let extra = 1 + below(count + 2) + Number(count < 3); extra > 0; extra--) {
    const [kind, a, b] = [random(), below(count), below(count)];
    if (kind < 0.55) add([a], true);
    else if (kind < 0.7) add([a, b], true);
    else add([a, b], false);
  }
  return { terms: terms.map((term) => shuffled(term, random)), output: shuffled(output, random) };
}

/** Grows uneven sizes until the best order has about as many operations as were drawn. */
function draw(name, plan, random) {
  const { terms, output } = randomTerms(1 + Math.floor(6 * random()), random);
  const expr = `${terms.map((term) => term.join('')).join()}->${output.join('')}`;
  const weights = Object.fromEntries([...LETTERS].map((label) => [label, 0.2 + random()]));
  const [target, constant] = [10 ** (4 + 5 * random()), [...terms.keys()].filter((at) => at > 0 && random() < 0.4)];
  for (let scale = 1; scale < 40; scale += 0.05) {
    const sizeOf = (label) => Math.max(3, Math.floor(Math.exp(scale * weights[label])) | 1);
    const shapes = terms.map((term) => term.map(sizeOf));
    if ([...shapes, output.map(sizeOf)].reduce((total, shape) => total + product(shape), 0) > MAX_ELEMENTS) break;
    const { path, multiplyAdds } = plan(expr, shapes, { objective: 'flops' });
    const flops = 2 * multiplyAdds;
    const isIdentity = expr === `${output.join('')}->${output.join('')}`;
    if (flops > 1e9 || isIdentity) break;
    if (flops >= target)
      return { name: `${name} ${expr}`, group: `${terms.length} operands`, expr, shapes, constant, path, flops };
  }
  return undefined;
}

export function randomWorkloads(count, plan, seed = 'random') {
  const random = seededRandom(seed);
  const workloads = [];
  while (workloads.length < count) {
    const workload = draw(`r${workloads.length}`, plan, random);
    if (workload) workloads.push(workload);
  }
  return workloads;
}
