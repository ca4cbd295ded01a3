// One amplitude of a random quantum circuit, as a network of complex tensors:
//   node examples/circuit-amplitude.js [qubits] [depth]
// Up to 20 qubits, it is compared with a state vector.
import { pathToFileURL } from 'node:url';
import { setUp } from '../scripts/setup.js';

const IS_MAIN = process.argv[1] && import.meta.url === pathToFileURL(process.argv[1]).href;
if (IS_MAIN) setUp();
const { conj, einsum, format, l2Normalize, plan, randomNormal, reshape, stack, sub, tensor } = await import('einloom');

const dtype = 'c128';
const MAX_SIMULATED_QUBITS = 20;

/** A unitary on two qubits, `[out, out, in, in]`, drawn uniformly: Gram-Schmidt on the rows of a Gaussian matrix. */
function randomGate(seed) {
  const rows = [];
  for (let at = 0; at < 4; at++) {
    let row = randomNormal([4], { dtype, seed: 4 * seed + at });
    for (const earlier of rows) row = sub(row, einsum('i,j,j->i', earlier, conj(earlier), row));
    rows.push(l2Normalize(row));
  }
  return reshape(stack(rows), [2, 2, 2, 2]);
}

/** Layers of gates on neighbouring qubits, laid like bricks. Each gate acts on `qubit` and the next one. */
export function randomCircuit(qubits, depth) {
  const gates = [];
  for (let layer = 0; layer < depth; layer++) {
    for (let qubit = layer % 2; qubit + 1 < qubits; qubit += 2) {
      gates.push({ layer, qubit, matrix: randomGate(gates.length) });
    }
  }
  return gates;
}

/** The network for the amplitude of `bits`, after the gates have acted on all zeros. Each stretch of wire is a label. */
export function networkOf(gates, bits) {
  const basis = [tensor([1, 0], { dtype: 'f64' }), tensor([0, 1], { dtype: 'f64' })];
  const wires = [...bits.keys()];
  const inputs = wires.map((wire) => [wire]);
  let nextLabel = bits.length;
  for (const { qubit } of gates) {
    const outgoing = [nextLabel++, nextLabel++];
    const incoming = wires.splice(qubit, 2, ...outgoing);
    inputs.push([...outgoing, ...incoming]);
  }
  inputs.push(...wires.map((wire) => [wire]));
  const tensors = [...bits.map(() => basis[0]), ...gates.map(({ matrix }) => matrix), ...bits.map((bit) => basis[bit])];
  return { expression: { inputs, output: [] }, tensors };
}

/** In plain loops: a 4x4 matrix applied to two neighbouring bits of a state. Both have their parts by turns. */
export function applyGate(state, matrix, bit) {
  const next = new Float64Array(state.length);
  // The lower bit is the first axis of the gate, and so the higher digit of a row or a column.
  const offsets = [0, 2 << bit, 1 << bit, 3 << bit];
  for (let base = 0; 2 * base < state.length; base++) {
    if (base & offsets[3]) continue;
    for (let entry = 0; entry < 16; entry++) {
      const to = 2 * (base + offsets[entry >> 2]);
      const from = 2 * (base + offsets[entry & 3]);
      next[to] += matrix[2 * entry] * state[from] - matrix[2 * entry + 1] * state[from + 1];
      next[to + 1] += matrix[2 * entry] * state[from + 1] + matrix[2 * entry + 1] * state[from];
    }
  }
  return next;
}

/** The same amplitude, from all 2^n of them. */
export function byStateVector(gates, bits) {
  let state = new Float64Array(2 << bits.length);
  state[0] = 1;
  for (const { qubit, matrix } of gates) state = applyGate(state, matrix.data, qubit);
  const position = bits.reduce((sum, bit, qubit) => sum + (bit << qubit), 0);
  return tensor([state[2 * position], state[2 * position + 1]], { dtype });
}

function main(qubits = 16, depth = 8) {
  if (![qubits, depth].every((count) => Number.isInteger(count) && count >= 2)) {
    console.error('Usage: node examples/circuit-amplitude.js [qubits] [depth], each a whole number from 2 up');
    process.exit(2);
  }
  const gates = randomCircuit(qubits, depth);
  const bits = Array.from({ length: qubits }, (_, qubit) => qubit % 2);
  const { expression, tensors } = networkOf(gates, bits);
  const shapes = tensors.map(({ shape }) => shape);
  const contraction = plan(expression, shapes, { dtype, memoryLimit: 1e9 });
  console.log(`${qubits} qubits and ${gates.length} gates take ${contraction.multiplyAdds} complex multiply-adds.`);
  console.log(`The amplitude of ${bits.join('')}: ${format(contraction.runSync(tensors), { precision: 12 })}`);
  if (qubits > MAX_SIMULATED_QUBITS) return;
  console.log(`From a state vector: ${format(byStateVector(gates, bits), { precision: 12 })}`);
}

if (IS_MAIN) main(...process.argv.slice(2).map(Number));
