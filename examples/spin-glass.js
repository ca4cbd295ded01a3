// An Ising spin glass on a grid, as a network with one index for each spin:
//   node examples/spin-glass.js [rows] [columns] [beta]
// The `log` semiring gives its partition function, and by `grad` every spin's magnetisation. `max-plus` gives a ground state.
import { pathToFileURL } from 'node:url';
import { setUp } from '../scripts/setup.js';

const IS_MAIN = process.argv[1] && import.meta.url === pathToFileURL(process.argv[1]).href;
if (IS_MAIN) setUp();
const { bestAssignment, compile, einsum, grad, mul, outer, randomNormal, reshape, slice, tensor } = await import(
  'einloom'
);

const dtype = 'f64';
/** The spin at each of the two positions of an index. */
export const SPINS = [1, -1];

/** The energy is minus the sum of `coupling * s[a] * s[b]` over the bonds, and of `field * s` over the sites. */
export function randomGlass(rows, columns) {
  const sites = Array.from({ length: rows * columns }, (_, site) => site);
  const across = sites.filter((site) => (site + 1) % columns > 0).map((site) => [site, site + 1]);
  const down = sites.slice(columns).map((site) => [site - columns, site]);
  const bonds = [...across, ...down];
  const couplings = randomNormal([bonds.length], { seed: 1, dtype });
  const fields = mul(randomNormal([sites.length], { seed: 2, dtype }), 0.3);
  return { sites, bonds, couplings, fields };
}

/** The terms of minus the energy times `beta`: a vector for each site, and a matrix for each bond. */
function networkOf({ sites, bonds, couplings, fields }, beta) {
  const spins = tensor(SPINS, { dtype });
  const termsOf = (values, pattern) => {
    const scaled = mul(pattern, beta);
    return Array.from({ length: values.shape[0] }, (_, at) =>
      mul(reshape(slice(values, { start: at, stop: at + 1 }), []), scaled),
    );
  };
  return {
    expression: { inputs: [...sites.map((site) => [site]), ...bonds], output: [] },
    terms: [...termsOf(fields, spins), ...termsOf(couplings, outer(spins, spins))],
  };
}

/** The logarithm of the partition function. Its slope along a site's field is `beta` times that spin's mean. */
export async function thermodynamics(glass, beta) {
  const results = ({ fields }) => {
    const { expression, terms } = networkOf({ ...glass, fields }, beta);
    const logZ = einsum(expression, ...terms, { semiring: 'log' });
    return { logZ, magnetisations: mul(grad(logZ, fields), 1 / beta) };
  };
  const inputs = { fields: glass.fields };
  return (await compile(results, { inputs })).run(inputs);
}

export function groundState(glass, options = {}) {
  const { expression, terms } = networkOf(glass, 1);
  const { value, positions } = bestAssignment(expression, ...terms, options);
  return { energy: -value.data[0], spins: glass.sites.map((site) => SPINS[positions[site].data[0]]) };
}

async function main(rows = 8, columns = 8, beta = 2) {
  if (![rows, columns].every((count) => Number.isInteger(count) && count >= 1) || !(beta > 0)) {
    console.error('Usage: node examples/spin-glass.js [rows] [columns] [beta], all positive and the first two whole');
    process.exit(2);
  }
  const glass = randomGlass(rows, columns);
  const { logZ, magnetisations } = await thermodynamics(glass, beta);
  const mean = magnetisations.data.reduce((sum, value) => sum + value) / glass.sites.length;
  console.log(`At beta = ${beta}, log Z is ${logZ.data[0]}, and the mean magnetisation ${mean}.`);
  const { energy, spins } = groundState(glass);
  console.log(`A ground state, of energy ${energy}:`);
  const signs = spins.map((spin) => (spin > 0 ? '+' : '-'));
  for (let row = 0; row < rows; row++) console.log(signs.slice(row * columns, (row + 1) * columns).join(' '));
}

if (IS_MAIN) await main(...process.argv.slice(2).map(Number));
