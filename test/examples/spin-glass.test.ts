import { expect, test } from 'vitest';
import { groundState, randomGlass, SPINS, thermodynamics } from '../../examples/spin-glass.js';
import { IS_THOROUGH } from '../support/effort.js';

const sum = (terms) => terms.reduce((a, b) => a + b, 0);
const highest = (terms) => terms.reduce((a, b) => Math.max(a, b));

function logSum(terms) {
  const peak = highest(terms);
  return peak + Math.log(sum(terms.map((term) => Math.exp(term - peak))));
}

function energyOf({ bonds, couplings, fields }, spins) {
  const ofBonds = bonds.map(([a, b], at) => couplings.data[at] * spins[a] * spins[b]);
  return -sum(ofBonds) - sum(spins.map((spin, site) => fields.data[site] * spin));
}

/** The transfer matrix, applied a site at a time. Its state is over the spins of the latest site in each column. */
function byTransferMatrix({ sites, bonds, couplings, fields }, columns, beta, reduce) {
  let state = Array.from({ length: 2 ** columns }, (_, bits) => (bits === 0 ? 0 : -Infinity));
  for (const site of sites) {
    const bit = site % columns;
    const earlier = bonds.flatMap(([a, b], at) =>
      b === site ? [{ bit: a % columns, coupling: couplings.data[at] }] : [],
    );
    state = state.map((_, bits) => {
      const terms = [bits & ~(1 << bit), bits | (1 << bit)].map((before) => {
        const pull = fields.data[site] + sum(earlier.map((bond) => bond.coupling * SPINS[(before >> bond.bit) & 1]));
        return state[before] + beta * pull * SPINS[(bits >> bit) & 1];
      });
      return highest(terms) > -Infinity ? reduce(terms) : -Infinity;
    });
  }
  return reduce(state);
}

test('a small glass is as by brute force', async () => {
  const [glass, beta] = [randomGlass(3, 4), 0.7];
  const states = Array.from({ length: 2 ** 12 }, (_, bits) => glass.sites.map((site) => SPINS[(bits >> site) & 1]));
  const energies = states.map((spins) => energyOf(glass, spins));
  const expected = logSum(energies.map((energy) => -beta * energy));
  const { logZ, magnetisations } = await thermodynamics(glass, beta);
  expect(logZ.data[0]).toBeCloseTo(expected, 11);
  for (const site of glass.sites) {
    const mean = sum(states.map((spins, at) => spins[site] * Math.exp(-beta * energies[at] - expected)));
    expect(magnetisations.data[site]).toBeCloseTo(mean, 11);
  }
  expect(groundState(glass).spins).toEqual(states[energies.indexOf(Math.min(...energies))]);
});

test('a cold glass, whose partition function no float holds, is as by a transfer matrix', async () => {
  const [rows, columns, beta] = IS_THOROUGH ? [40, 12, 4] : [6, 5, 40];
  const glass = randomGlass(rows, columns);
  const { logZ, magnetisations } = await thermodynamics(glass, beta);
  expect(logZ.data[0]).toBeGreaterThan(Math.log(Number.MAX_VALUE));
  expect(logZ.data[0]).toBeCloseTo(byTransferMatrix(glass, columns, beta, logSum), 9);
  const step = 1e-6;
  const [above, below] = [step, -step].map((change) => {
    const fields = { data: glass.fields.data.map((field) => field + change) };
    return byTransferMatrix({ ...glass, fields }, columns, beta, logSum);
  });
  expect(sum([...magnetisations.data])).toBeCloseTo((above - below) / (2 * step * beta), 5);
  const { energy, spins } = groundState(glass);
  expect(energy).toBeCloseTo(-byTransferMatrix(glass, columns, 1, highest), 9);
  expect(energyOf(glass, spins)).toBeCloseTo(energy, 9);
});
