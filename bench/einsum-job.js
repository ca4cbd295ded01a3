import { randomOperands } from './data.js';
import { lower } from './lower.js';

/**
 * A workload in the form that each engine takes.
 * @returns {import('./compare.js').Job}
 */
export function einsumJob(workload) {
  const { name, group, flops, expr, shapes, constant } = workload;
  const names = shapes.map((_, at) => `x${at}`);
  const operandsOf = (tensors) => names.map((operand) => tensors[operand]);
  return {
    name,
    group,
    flops,
    details: { expr, shapes },
    tensors: () => {
      const entries = randomOperands(workload).map((operand, at) => [names[at], operand]);
      return {
        inputs: Object.fromEntries(entries.filter((_, at) => !constant.includes(at))),
        constants: Object.fromEntries(entries.filter((_, at) => constant.includes(at))),
      };
    },
    einloom: ({ einsum }, tensors) => ({ y: einsum(expr, ...operandsOf(tensors)) }),
    jax: ({ numpy }, tensors) => ({ y: numpy.einsum(expr, ...operandsOf(tensors)) }),
    numpy: { expr, operands: names, path: workload.path },
    graph: () => ({ nodes: lower(workload, names), outputs: ['y'] }),
  };
}
