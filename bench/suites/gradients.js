/** The forward pass of each network, against that with the gradients of all its operands. Nothing is bound as a param. */
import { randomOperands, WORKLOADS } from '../data.js';
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

export async function run(options) {
  const library = await loadEinloom();
  const caseOf = (workload) => ({
    name: workload.name,
    async prepare() {
      const operands = randomOperands(workload);
      const inputs = Object.fromEntries(operands.map((operand, at) => [`x${at}`, operand]));
      const forward = (values) => ({ y: library.einsum(workload.expr, ...Object.values(values)) });
      const both = ({ seed, ...values }) => {
        const { y } = forward(values);
        return { y, ...library.vjp([y], Object.values(values), [seed]) };
      };
      const seeded = { inputs: { ...inputs, seed: library.einsum(workload.expr, ...operands) } };
      return {
        forward: await runner(library, forward, { inputs }),
        'with gradients': await runner(library, both, seeded),
      };
    },
  });
  const networks = WORKLOADS.filter(({ group }) => group === 'network');
  return compareVariants(networks.map(caseOf), { cost: ['with gradients', 'forward'] }, options);
}
