import { expect, test } from 'vitest';
import { applyGate, byStateVector, networkOf, randomCircuit } from '../../examples/circuit-amplitude.js';
import * as e from '../../src/index.js';
import { IS_THOROUGH } from '../support/effort.js';
import { expectClose } from '../support/tensors.js';

const bitsFor = (qubits) => Array.from({ length: qubits }, (_, qubit) => Number(qubit % 3 === 1));

/**
 * The amplitude in plain loops, with space and time exchanged. The state is over the *histories* of one qubit: its value
 * before the first layer and after each. A gate, read sideways, takes two steps of one qubit's history to those of the
 * next qubit. That needs 2^(depth + 1) numbers, however many qubits there are.
 */
function sideways(gates, bits, depth) {
  const valueAt = (history, time) => (history >> time) & 1;
  const restricted = (state, isAllowed) => state.map((part, at) => (isAllowed(at >> 1) ? part : 0));
  const hasEnds = (history, qubit) => valueAt(history, 0) === 0 && valueAt(history, depth) === bits[qubit];
  // A qubit at the edge is idle in every other layer.
  const idlesFrom = (history, layer) =>
    layer >= depth || (valueAt(history, layer) === valueAt(history, layer + 1) && idlesFrom(history, layer + 2));

  const ones = new Float64Array(4 << depth).map((_, at) => 1 - (at % 2));
  let state = restricted(ones, (history) => hasEnds(history, 0) && idlesFrom(history, 1));
  for (let qubit = 0; qubit + 1 < bits.length; qubit++) {
    const column = gates.filter((gate) => gate.qubit === qubit);
    for (const { layer, matrix } of column) state = applyGate(state, e.einsum('abcd->dbca', matrix).data, layer);
    // Where the last layer has no gate between the two qubits, their last values are unrelated.
    if (column.at(-1).layer < depth - 1) state = state.map((part, at, all) => part + all[at ^ (2 << depth)]);
    state = restricted(state, (history) => hasEnds(history, qubit + 1));
  }
  const last = restricted(state, (history) => idlesFrom(history, (bits.length - 1) % 2));
  const data = [0, 1].map((part) => last.reduce((sum, value, at) => (at % 2 === part ? sum + value : sum), 0));
  return { data, shape: [] };
}

test('the gates are unitary', () => {
  const [{ matrix }] = randomCircuit(2, 1);
  const identity = e.reshape(e.eye(4, { dtype: 'c128' }), [2, 2, 2, 2]);
  expectClose(e.einsum('abij,cdij->abcd', matrix, e.conj(matrix)), identity, 1e-14);
});

test.each([
  [10, 6],
  [7, 5],
])('an amplitude of %i qubits at depth %i is that of a state vector', (qubits, depth) => {
  const gates = randomCircuit(qubits, depth);
  const bits = bitsFor(qubits);
  const { expression, tensors } = networkOf(gates, bits);
  const expected = byStateVector(gates, bits);
  expectClose(e.einsum(expression, ...tensors), expected, 1e-12);
  expectClose(sideways(gates, bits, depth), expected, 1e-12);
});

test.runIf(IS_THOROUGH)('an amplitude of 30 qubits at depth 14 is that of the circuit read sideways', () => {
  const gates = randomCircuit(30, 14);
  const bits = bitsFor(30);
  const { expression, tensors } = networkOf(gates, bits);
  const expected = sideways(gates, bits, 14);
  expectClose(e.einsum(expression, ...tensors), expected, 1e-11);
  const single = tensors.map((operand) => e.tensor(operand, { dtype: 'c64' }));
  const shapes = tensors.map(({ shape }) => shape);
  const sliced = e.plan(expression, shapes, { dtype: 'c64', memoryLimit: 150_000 });
  expect(sliced.slices).toBeGreaterThan(1);
  expectClose(sliced.runSync(single), expected, 1e-4);
});
